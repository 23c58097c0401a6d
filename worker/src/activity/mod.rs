//! Runs activities.

mod attempt;
mod claimed;
mod context;
mod local;
mod run;

pub(crate) use attempt::Call;
pub(crate) use claimed::run_claimed;
pub use context::{ActivityContext, Interruption};
pub(crate) use local::Local;
pub(crate) use run::{Finished, Task};
