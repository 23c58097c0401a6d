//! Schedules: when they fire, and what they remember. All of it is pure, and `commit::schedule` does the writes.
//!
//! A schedule is a head on the engine's route, so any worker can fire it. Its state is a [`Ledger`] in its
//! record, and its history keeps one event: the start that each run copies. Nothing of it is replayed, so it never
//! grows, and no release has to take the same steps as the one before.

mod calendar;
mod ledger;
mod run;
mod spec;

pub use ledger::{Ledger, Slot};
pub use run::ScheduledRun;
pub use spec::{Cadence, Missed, Overlap, Schedule};

use crate::{InstanceId, Invalid, Timestamp, backend::Millis, limits};

/// What the id of a schedule's head starts with, and no instance's may.
pub(crate) const PREFIX: &str = "@schedule:";

/// The id of the head of the schedule called `name`.
pub fn schedule_head(name: &str) -> Result<InstanceId, Invalid> {
    limits::check_name("the schedule's id", name)?;
    // The ids of its runs start with it.
    InstanceId::startable(name)?;
    Ok(InstanceId::generated(format!("{PREFIX}{name}")))
}

/// The reverse of [`schedule_head`].
pub fn schedule_name(head: &InstanceId) -> &str {
    head.strip_prefix(PREFIX).unwrap_or(head)
}

/// The time under which a schedule is listed. Counting seconds for milliseconds puts all schedules in the 1970s,
/// in their order, where a store finds them without passing over any instance.
pub fn schedule_listed_at(created_at: Timestamp) -> Millis {
    created_at.as_millis() / 1000
}
