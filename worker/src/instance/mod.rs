//! Runs the turns of instances.

mod cache;
mod desk;
mod hold;
mod stalled;
mod turn;

pub(crate) use cache::Cache;
pub(crate) use desk::{Desks, Running};
pub(crate) use hold::run;
pub(crate) use stalled::retry_stalled;
