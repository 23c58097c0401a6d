//! Keeps waiting instances warm, so that their next turn needs no replay.

use lru::LruCache;
use outlast_core::InstanceId;
use parking_lot::Mutex;

use super::warm::Warm;

/// The size of a history stands in for the memory that its machine holds.
const MOST_HISTORY_BYTES: u64 = 256 << 20;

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

    pub(super) fn take(&self, id: &InstanceId) -> Option<Warm> {
        let mut entries = self.entries.lock();
        let (warm, bytes) = entries.0.pop(id)?;
        entries.1 -= bytes;
        Some(warm)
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
