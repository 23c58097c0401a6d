//! The bound on how much a worker does at once.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use tokio::sync::Notify;

/// Room for a fixed number of instances, or of activities.
pub(crate) struct Slots {
    free: AtomicUsize,
    freed: Notify,
    contested: AtomicBool,
}

/// Room for one, until it is dropped.
pub(crate) struct Slot(Arc<Slots>);

impl Slots {
    pub(crate) fn new(count: usize) -> Arc<Self> {
        Arc::new(Self { free: count.into(), freed: Notify::new(), contested: false.into() })
    }

    /// Takes as many as are free, up to `most`.
    pub(crate) fn take(self: &Arc<Self>, most: usize) -> Vec<Slot> {
        let before = self.free.update(SeqCst, SeqCst, |free| free.saturating_sub(most));
        (0..before.min(most)).map(|_| Slot(self.clone())).collect()
    }

    /// Waits until one is free.
    pub(crate) async fn available(&self) {
        while self.free.load(SeqCst) == 0 {
            self.freed.notified().await;
        }
    }

    /// Whether queued work has been kept waiting for a slot. Those who could reuse theirs then give them up.
    pub(crate) fn is_contested(&self) -> bool {
        self.contested.load(SeqCst)
    }

    pub(crate) fn set_contested(&self, contested: bool) {
        self.contested.store(contested, SeqCst);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if self.0.free.fetch_add(1, SeqCst) == 0 {
            self.0.freed.notify_one();
        }
    }
}
