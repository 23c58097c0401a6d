//! Decides what a worker has room for, and what gets that room.

mod gauge;
mod lobby;
mod pressure;
mod room;
mod settings;
mod share;
mod snapshot;
mod strategy;

pub(crate) use lobby::Lobby;
pub use pressure::Usage;
pub(crate) use pressure::{Pressure, regulate};
pub(crate) use room::{Limits, Permits, Room, Seat};
pub(crate) use settings::Scheduling;
pub(crate) use share::{Bars, Lane, PATIENCE, Sharer, Sort};
pub use snapshot::Snapshot;
pub use strategy::{PriorityOrder, RoundRobin, Strategy, Waiting};
