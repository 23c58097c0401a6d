//! Reads of one instance, and what they return.

use bytes::Bytes;

use super::{Key, Revision, Route, TaskSchedule};
use crate::InstanceId;

/// An instance's head, as the engine reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredInstance {
    /// The instance.
    pub id: InstanceId,
    /// The revision last written.
    pub revision: Revision,
    /// The record last written.
    pub record: Bytes,
}

impl StoredInstance {
    /// A head from its fields.
    pub fn new(id: InstanceId, revision: Revision, record: Bytes) -> Self {
        Self { id, revision, record }
    }
}

/// A page, a message or a timer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its key.
    pub key: Key,
    /// Its bytes.
    pub body: Bytes,
}

/// A task.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredTask {
    /// The instance that it belongs to.
    pub instance: InstanceId,
    /// Its key.
    pub key: Key,
    /// Its queue.
    pub route: Route,
    /// Its bytes.
    pub body: Bytes,
    /// The progress last stored, if any was.
    pub progress: Option<Bytes>,
    /// Its lease, its due time and its deliveries.
    pub schedule: TaskSchedule,
}

impl StoredTask {
    /// A task from its fields.
    pub fn new(
        instance: InstanceId,
        key: Key,
        route: Route,
        body: Bytes,
        progress: Option<Bytes>,
        schedule: TaskSchedule,
    ) -> Self {
        Self { instance, key, route, body, progress, schedule }
    }
}

/// What [`Backend::inbox`](super::Backend::inbox) reads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InboxQuery {
    /// Whose inbox.
    pub instance: InstanceId,
    /// The most posted messages, and also the most timers, to return. At least 1.
    pub limit: usize,
}

impl InboxQuery {
    /// A query from its fields.
    pub fn new(instance: InstanceId, limit: usize) -> Self {
        Self { instance, limit }
    }
}

/// What [`Backend::scan`](super::Backend::scan) reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// The instance's pages.
    Pages,
    /// Its messages and timers.
    Inbox,
}

/// A range of one instance's keys.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scan {
    /// Whose keys.
    pub instance: InstanceId,
    /// The lowest key to return.
    pub first: Key,
    /// The highest key to return. It is never below `first`.
    pub last: Key,
    /// The most entries to return. At least 1.
    pub limit: usize,
    /// Whether the caller ignores bodies and progress, so that the backend may leave them empty.
    pub keys_only: bool,
}

impl Scan {
    /// The first `limit` entries of the instance.
    pub fn new(instance: InstanceId, limit: usize) -> Self {
        Self { instance, first: Key::MIN, last: Key::MAX, limit, keys_only: false }
    }

    /// Only the keys from `first` to `last`, both included.
    pub fn range(mut self, first: Key, last: Key) -> Self {
        (self.first, self.last) = (first, last);
        self
    }

    /// Without bodies.
    pub fn keys_only(mut self) -> Self {
        self.keys_only = true;
        self
    }
}
