//! What a record keeps about the events that its code has not read. The numbers are the stored format.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::{
    ExecutionId,
    history::{Log, Position},
};

/// It takes no room in the record of an instance that reads each event as it arrives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct EventState {
    /// The unread events that are in the current history.
    #[n(0)]
    pub(crate) unread: Option<Unread>,
    /// Whether those have been made dead letters, after the end.
    #[n(1)]
    pub(crate) is_unread_filed: bool,
    /// The numbers that the pages of its event backlog have been given. They need not all be there any more.
    #[n(2)]
    pub(crate) backlog: Option<Range<i64>>,
    /// How many dead letters it has made of its events.
    #[n(3)]
    pub(crate) dead_letters: u32,
    /// Set if an event that the run before it left unread has started it.
    #[n(4)]
    pub(crate) predecessor: Option<Box<Predecessor>>,
}

/// Which of a history's events are unread.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Unread {
    /// Those with these arrival numbers, which count from 1 and pass over what a rewind has undone.
    #[n(0)]
    Numbered(#[n(0)] Vec<Range<u64>>),
    /// An SDK does not say. The history shows which it must have read.
    #[n(1)]
    Unknown,
}

/// The unread events of an execution that is no longer the current one.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct LeftUnread {
    #[n(0)]
    pub(crate) execution: ExecutionId,
    #[n(1)]
    pub(crate) log: Log,
    #[n(2)]
    pub(crate) unread: Option<Unread>,
}

/// A run that completed with an event from `or_start` unread.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Predecessor {
    /// The id of that event's [`NextRun`](crate::NextRun), which must start no further run.
    #[n(0)]
    pub(crate) trigger: u64,
    #[n(1)]
    pub(crate) execution: ExecutionId,
    /// Where its output is.
    #[n(2)]
    pub(crate) last_event: Position,
}

impl EventState {
    /// For a history that begins with this many events.
    pub(crate) fn begin_with(&mut self, count: usize) {
        let all = 1..count as u64 + 1;
        (self.unread, self.is_unread_filed) = ((count > 0).then(|| Unread::Numbered(vec![all])), false);
    }

    /// The unread events of the history that have yet to be made dead letters.
    pub(crate) fn unfiled(&self) -> Option<&Unread> {
        self.unread.as_ref().filter(|_| !self.is_unread_filed)
    }

    /// Whether an instance that has ended still holds events, apart from those in its inbox.
    pub(crate) fn holds_events(&self) -> bool {
        self.unfiled().is_some() || self.backlog.is_some()
    }
}
