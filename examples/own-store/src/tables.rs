//! What is stored.

use std::collections::BTreeMap;

use outlast_core::{
    InstanceId,
    backend::{Bytes, HeadSchedule, Key, Listing, Millis, Route, StoredInstance, StoredTask},
};

/// All of one hub.
#[derive(Default)]
pub(crate) struct Tables {
    pub(crate) instances: BTreeMap<InstanceId, Instance>,
    /// How many messages were ever posted. It numbers the next one.
    pub(crate) posted: i64,
}

/// All that belongs to one id. Each part can exist without the others.
#[derive(Default)]
pub(crate) struct Instance {
    pub(crate) head: Option<StoredHead>,
    pub(crate) pages: BTreeMap<Key, Bytes>,
    /// Posted messages are in group 0, so they sort before the timers.
    pub(crate) inbox: BTreeMap<Key, Bytes>,
    pub(crate) tasks: BTreeMap<Key, StoredTask>,
}

pub(crate) struct StoredHead {
    pub(crate) record: Bytes,
    pub(crate) route: Route,
    pub(crate) listing: Listing,
    pub(crate) schedule: HeadSchedule,
}

impl Instance {
    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_none() && self.pages.is_empty() && self.inbox.is_empty() && self.tasks.is_empty()
    }

    /// When the first entry of the inbox is due. For a posted message that is 0, which is always past.
    pub(crate) fn first_message(&self) -> Option<Millis> {
        self.inbox.keys().next().map(|key| key.group)
    }

    pub(crate) fn has_waiting(&self, now: Millis) -> bool {
        self.first_message().is_some_and(|due| due <= now)
    }
}

impl StoredHead {
    pub(crate) fn read(&self, id: &InstanceId) -> StoredInstance {
        StoredInstance::new(id.clone(), self.schedule.revision, self.record.clone())
    }
}
