//! Lining up this process's writes to one instance. Sent together, they would cancel each other.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use outlast_core::InstanceId;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// A fair lock for each instance that is being written. Safety never rests on it.
#[derive(Default)]
pub(crate) struct Locks(parking_lot::Mutex<HashMap<InstanceId, Weak<Mutex<()>>>>);

impl Locks {
    pub(crate) async fn lock(&self, id: &InstanceId) -> OwnedMutexGuard<()> {
        self.find(id).lock_owned().await
    }

    fn find(&self, id: &InstanceId) -> Arc<Mutex<()>> {
        let mut locks = self.0.lock();
        if let Some(lock) = locks.get(id).and_then(Weak::upgrade) {
            return lock;
        }
        // The map grows only when it is full of locks in use.
        if locks.len() == locks.capacity() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        locks.insert(id.clone(), Arc::downgrade(&lock));
        lock
    }
}
