//! The writes that a record says are still to be made. The numbers are the stored format.

use minicbor::{Decode, Encode};

use super::{Abandoning, Stopping};
use crate::{ExecutionId, Parent, Timestamp, entity::Section, history::Position};

/// Writes that are decided but not yet made. Whoever holds the lease next makes them before anything else.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Duty {
    /// Send out the effects of the turn that starts at `turn`, of which `cursor` are sent.
    #[n(0)]
    Dispatch {
        #[n(0)]
        turn: Position,
        #[n(1)]
        cursor: u32,
    },
    /// Begin the execution that the `ContinuedAsNew` or `Retrying` event at this place asks for.
    #[n(1)]
    RollOver(#[n(0)] Position),
    /// Remove the messages and stop the activities of an instance that was terminated or replaced. Of one
    /// that was replaced, tell the parent first.
    #[n(2)]
    Clear(#[n(0)] Option<Parent>),
    /// Remove everything. Readers already treat the instance as gone.
    #[n(3)]
    Purge,
    /// Remove an entity that is closed to messages, unless one came in time.
    #[n(4)]
    Retire,
}

/// A task to add or remove, or the like, for which the write that decided it had no room. Chores come after any [`Duty`].
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Chore {
    #[n(0)]
    SetDeadline(#[n(0)] Timestamp),
    #[n(1)]
    DropDeadline,
    #[n(2)]
    EndChildren(#[n(0)] ExecutionId),
    /// Release a lock that the code has not.
    #[n(3)]
    Release(#[n(0)] Section),
    /// Remove the pages that an entity no longer needs.
    #[n(4)]
    Tidy,
    /// Stop activities that this execution has called.
    #[n(5)]
    StopCalls(#[n(0)] ExecutionId, #[n(1)] Stopping),
    #[n(6)]
    AbandonChildren(#[n(0)] ExecutionId, #[n(1)] Abandoning),
    /// Remove the histories of the instance that had the id, and ended with this execution.
    #[n(7)]
    SweepStart(#[n(0)] ExecutionId),
    /// Tell the schedule that started it that it is open again.
    #[n(15)]
    ReopenRun,
    /// Make dead letters of the backlog, and first of what this earlier execution has not read.
    #[n(10)]
    KeepUnread(#[n(0)] Option<Box<super::LeftUnread>>),
    /// Take back the dead letters whose events a rewind has made deliverable.
    #[n(11)]
    ReclaimDeadLetters,
}
