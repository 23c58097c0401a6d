//! What the store holds.

use std::collections::{BTreeMap, BTreeSet};

use outlast_core::{
    InstanceId,
    backend::{Bytes, Cursor, HeadSchedule, Key, Listing, Millis, Route, StoredInstance, StoredTask},
};

use crate::queue::QueueIndex;

/// Every map is ordered, so that no reply depends on a hasher's seed.
#[derive(Default)]
pub(crate) struct Tables {
    /// Holds no empty instance.
    pub(crate) instances: BTreeMap<InstanceId, Instance>,
    pub(crate) queues: QueueIndex,
    pub(crate) listing: BTreeSet<Cursor>,
    /// How many messages have been posted to any inbox, and so the index of the latest.
    pub(crate) posted: i64,
}

#[derive(Default)]
pub(crate) struct Instance {
    pub(crate) head: Option<StoredHead>,
    pub(crate) pages: BTreeMap<Key, Bytes>,
    pub(crate) inbox: BTreeMap<Key, Bytes>,
    pub(crate) tasks: BTreeMap<Key, StoredTask>,
}

pub(crate) struct StoredHead {
    pub(crate) schedule: HeadSchedule,
    pub(crate) record: Bytes,
    pub(crate) route: Route,
    pub(crate) listing: Listing,
}

impl Tables {
    pub(crate) fn head(&self, id: &InstanceId) -> Option<&StoredHead> {
        self.instances.get(id)?.head.as_ref()
    }
}

impl Instance {
    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_none() && self.pages.is_empty() && self.inbox.is_empty() && self.tasks.is_empty()
    }

    pub(crate) fn first_message(&self) -> Option<Millis> {
        self.inbox.keys().next().map(|key| key.group)
    }

    pub(crate) fn has_waiting(&self, now: Millis) -> bool {
        self.first_message().is_some_and(|group| group <= now)
    }
}

impl StoredHead {
    pub(crate) fn read(&self, id: &InstanceId) -> StoredInstance {
        StoredInstance::new(id.clone(), self.schedule.revision, self.record.clone())
    }

    pub(crate) fn cursor(&self, id: &InstanceId) -> Cursor {
        Cursor { created_at: self.listing.created_at, id: id.clone() }
    }
}
