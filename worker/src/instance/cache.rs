//! Keeps waiting instances warm, so that their next turn needs no replay.

use lru::LruCache;
use outlast_core::{
    ExecutionId, InstanceId,
    engine::{Machine, Position, Record},
};
use parking_lot::Mutex;

/// The size of a history stands in for the memory that its machine holds.
const MOST_HISTORY_BYTES: u64 = 256 << 20;

/// A machine that has seen exactly the committed history of `execution` up to `position`.
pub(super) struct Warm {
    pub(super) machine: Machine,
    pub(super) execution: ExecutionId,
    pub(super) position: Position,
}

pub(crate) struct Cache {
    capacity: usize,
    entries: Mutex<(Entries, u64)>,
}

/// Each with the size of its history. The cache keeps their total beside them.
type Entries = LruCache<InstanceId, (Warm, u64)>;

impl Cache {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, entries: Mutex::new((LruCache::unbounded(), 0)) }
    }

    /// Takes the instance out, and returns it if `record` continues the history that it has seen.
    pub(super) fn take(&self, id: &InstanceId, record: &Record) -> Option<Warm> {
        let mut entries = self.entries.lock();
        let (warm, bytes) = entries.0.pop(id)?;
        entries.1 -= bytes;
        drop(entries);
        (warm.execution == record.execution && warm.position <= record.log.end()).then_some(warm)
    }

    pub(super) fn put(&self, id: InstanceId, warm: Warm, bytes: u64) {
        // Declared first and so dropped after the lock, because dropping a machine runs the user's code.
        let mut evicted = Vec::new();
        let (entries, total) = &mut *self.entries.lock();
        *total += bytes;
        let mut next = entries.put(id, (warm, bytes));
        loop {
            if let Some((warm, bytes)) = next {
                *total -= bytes;
                evicted.push(warm);
            }
            if entries.len() <= self.capacity && *total <= MOST_HISTORY_BYTES {
                break;
            }
            next = entries.pop_lru().map(|(_, entry)| entry);
        }
    }
}
