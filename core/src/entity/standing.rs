//! What records keep of entities and their locks. The numbers are the stored format.

use std::ops::Range;

use minicbor::{Decode, Encode};

use crate::{
    ExecutionId, InstanceId, Parent, Payload, Timestamp, backend::Millis, format::codec::or_default,
};

/// The times under which entities are listed. They lie past those of schedules and before those of instances,
/// so that no listing of one kind passes over another.
pub const ENTITIES_LISTED: Range<Millis> = 300_000_000_000..600_000_000_000;

pub(crate) fn entity_listed_at(created_at: Timestamp) -> Millis {
    ENTITIES_LISTED.start + created_at.as_millis() / 1000
}

/// All that an entity remembers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Standing {
    /// Its state, if that is small.
    #[n(0)]
    pub(crate) inline: Payload,
    /// How many pages its state takes, if that is large.
    #[n(1)]
    pub(crate) pages: u32,
    /// Counts the large states, so that none is written over the one before.
    #[n(2)]
    pub(crate) generation: u64,
    #[n(3)]
    pub(crate) hold: Option<Hold>,
    /// The numbers of the messages that were set aside during a lock, and have yet to be taken in.
    #[n(4)]
    pub(crate) backlog: Range<u64>,
    /// How many operations are to run one at a time, because one of them may be killing its workers.
    #[n(5)]
    pub(crate) suspects: u32,
    /// The last few periods whose receipts have a task to sweep them.
    #[n(6)]
    pub(crate) swept: Vec<i64>,
    /// How many operations it has been sent for a later time.
    #[cbor(n(7), with = "or_default", has_nil)]
    pub(crate) scheduled: u64,
}

/// A lock, as an entity knows it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Hold {
    #[n(0)]
    pub(crate) holder: Parent,
    /// The entity that it passed the request on to.
    #[n(1)]
    pub(crate) next: Option<InstanceId>,
}

/// A lock, as the instance that has asked for it knows it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Section {
    #[n(0)]
    pub(crate) execution: ExecutionId,
    #[n(1)]
    pub(crate) step: u32,
    /// The entity that it sent the request to.
    #[n(2)]
    pub(crate) first: InstanceId,
}

impl Standing {
    /// Whether it has a state.
    pub fn has_state(&self) -> bool {
        self.pages > 0 || self.inline.text().is_some()
    }

    /// The step that holds its lock.
    pub fn holder(&self) -> Option<&Parent> {
        self.hold.as_ref().map(|hold| &hold.holder)
    }

    /// How many messages it has set aside.
    pub fn backlog(&self) -> u64 {
        self.backlog.end.saturating_sub(self.backlog.start)
    }

    /// Whether it has messages from the time of a lock, which go before its inbox.
    pub(crate) fn is_behind(&self) -> bool {
        self.hold.is_none() && self.backlog() > 0
    }
}
