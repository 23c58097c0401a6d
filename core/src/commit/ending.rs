//! What an execution leaves to be done when it ends: stopping its calls, and cancelling its children. It is pure.

use crate::{
    HistoryEvent, Status,
    format::{Abandoning, Chore, Ending, Manner, Record, Stopping},
    history::Position,
};

/// What may be left when the code or a client ends an execution.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Leavings {
    /// Whether calls of activities or entities have no outcome yet.
    pub(super) has_open_calls: bool,
    /// Whether children run on that would be cancelled by default.
    pub(super) spares_children: bool,
}

impl Record {
    /// Notes how the execution ends, if `last`, which lies at `place`, ends it.
    pub(super) fn note_end(&mut self, last: &HistoryEvent, place: Position, leavings: Leavings) {
        let failed = |failure: &crate::Failure| {
            if self.is_cancelling && failure.is_cancellation() { Status::Cancelled } else { Status::Failed }
        };
        let unstarted = leavings.has_open_calls.then_some(Stopping::Unstarted);
        let (status, stopping, abandoning) = match last {
            HistoryEvent::Completed { .. } => (Some(Status::Completed), None, None),
            HistoryEvent::Failed { failure, .. } => {
                (Some(failed(failure)), unstarted, Some(Abandoning::Unstarted))
            }
            HistoryEvent::Aborted { failure, .. } => {
                (Some(failed(failure)), Some(Stopping::Unshielded), Some(Abandoning::All))
            }
            HistoryEvent::Terminated { .. } => {
                (Some(Status::Terminated), Some(Stopping::All), Some(Abandoning::All))
            }
            HistoryEvent::Retrying { .. } => (None, unstarted, Some(Abandoning::All)),
            HistoryEvent::ContinuedAsNew { .. } => (None, None, None),
            _ => return,
        };
        // An instance that has never run has no calls.
        let stopping = stopping.filter(|_| !(self.fresh && self.execution.number() == 0));
        let abandoning =
            if status.is_some() && self.is_cancelling { Some(Abandoning::All) } else { abandoning };
        self.chores.extend(stopping.map(|stopping| Chore::StopCalls(self.execution, stopping)));
        let has_children = self.may_abandon_children || (status.is_none() && self.binds_children);
        let abandoning = abandoning.filter(|_| has_children && !leavings.spares_children);
        self.chores.extend(abandoning.map(|abandoning| Chore::AbandonChildren(self.execution, abandoning)));

        let Some(status) = status else { return self.chores.extend(self.lock.take().map(Chore::Release)) };
        let manner = match stopping {
            Some(Stopping::Unshielded | Stopping::All) => Manner::CutShort,
            _ if leavings.has_open_calls || self.execution.number() > 0 => Manner::LeftCallsOpen,
            _ => Manner::Finished,
        };
        self.ending = Some(Ending { status, at: self.updated_at, event: place, manner: Some(manner) });
        (self.chores, self.is_due, self.lock) = (self.last_chores(), false, None);
    }

    /// Whether it has ended, and an outcome that comes now is still recorded.
    pub(super) fn takes_late_outcomes(&self) -> bool {
        let manner = self.ending.and_then(|ending| ending.manner);
        matches!(manner, Some(Manner::LeftCallsOpen | Manner::CutShort)) && !self.is_purging()
    }

    /// Whether a client or its timeout has ended it, as opposed to its code.
    pub fn was_cut_short(&self) -> bool {
        self.ending.is_some_and(|ending| ending.manner == Some(Manner::CutShort))
    }
}
