//! An event on its way to the code, in its two forms, and what one from `or_start` carries.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};

use super::{HistoryEvent, UnreadEvent};
use crate::{Payload, Terms, Timestamp};

/// The instance that an event from `or_start` starts, if the running one completes without reading it.
// The numbers are the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct NextRun {
    /// A random number, which tells this event from any other.
    #[n(0)]
    pub(crate) id: u64,
    #[n(1)]
    pub(crate) name: String,
    #[n(2)]
    pub(crate) version: Option<String>,
    #[n(3)]
    pub(crate) input: Payload,
    #[n(4)]
    pub(crate) tags: BTreeMap<String, String>,
    #[n(5)]
    pub(crate) start_at: Option<Timestamp>,
    #[n(6)]
    pub(crate) terms: Terms,
}

impl UnreadEvent {
    pub(crate) fn new(name: String, data: Payload) -> Self {
        Self { name, data, next_run: None }
    }
}

impl HistoryEvent {
    pub(crate) fn raised(name: String, data: Payload) -> Self {
        UnreadEvent::new(name, data).into()
    }

    /// The event, if this is its arrival.
    pub(crate) fn into_unread(self) -> Option<UnreadEvent> {
        let Self::EventRaised { name, data, next_run } = self else { return None };
        Some(UnreadEvent { name, data, next_run })
    }
}

impl From<UnreadEvent> for HistoryEvent {
    fn from(UnreadEvent { name, data, next_run }: UnreadEvent) -> Self {
        Self::EventRaised { name, data, next_run }
    }
}
