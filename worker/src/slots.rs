//! One bound on how much a worker does at once.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use outlast_core::Priority;
use tokio::{
    sync::{
        Notify,
        mpsc::{UnboundedSender, unbounded_channel},
    },
    time::{Instant, sleep_until},
};

/// Room for a number of instances or activities, or for a number of starts in a span of time.
pub(crate) struct Slots {
    capacity: AtomicUsize,
    held: AtomicUsize,
    freed: Notify,
    bar: AtomicU8,
    /// For a rate: how long a slot rests once it is used, and where. The slots are the channel's bound.
    rest: Option<(Duration, UnboundedSender<(Instant, Slot)>)>,
}

/// Room for one, until it is dropped.
pub(crate) struct Slot(Arc<Slots>);

/// The least priority that may take a slot without queueing for it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Bar(u8);

impl Bar {
    /// Queued work has been kept waiting, so nothing may.
    pub(crate) const CLOSED: Self = Self(u8::MAX);

    pub(crate) fn at(priority: Priority) -> Self {
        Self(priority as u8)
    }
}

impl Slots {
    pub(crate) fn new(count: usize) -> Arc<Self> {
        Self::with_rest(count, None)
    }

    /// Slots for `count` starts in any span of `per`. The future gives them back, and never ends.
    pub(crate) fn rate(count: usize, per: Duration) -> (Arc<Self>, impl Future<Output = ()> + use<>) {
        let (rest, mut resting) = unbounded_channel::<(Instant, Slot)>();
        let give_back = async move {
            while let Some((until, _slot)) = resting.recv().await {
                sleep_until(until).await;
            }
        };
        (Self::with_rest(count, Some((per, rest))), give_back)
    }

    fn with_rest(count: usize, rest: Option<(Duration, UnboundedSender<(Instant, Slot)>)>) -> Arc<Self> {
        Arc::new(Self { capacity: count.into(), held: 0.into(), freed: Notify::new(), bar: 0.into(), rest })
    }

    /// Takes as many as are free, up to `most`.
    pub(crate) fn take(self: &Arc<Self>, most: usize) -> Vec<Slot> {
        (0..self.hold(most)).map(|_| Slot(self.clone())).collect()
    }

    pub(crate) fn take_one(self: &Arc<Self>) -> Option<Slot> {
        (self.hold(1) == 1).then(|| Slot(self.clone()))
    }

    fn hold(&self, most: usize) -> usize {
        let capacity = self.capacity.load(SeqCst);
        let free = |held| capacity.saturating_sub(held).min(most);
        free(self.held.update(SeqCst, SeqCst, |held| held + free(held)))
    }

    pub(crate) fn is_full(&self) -> bool {
        self.held.load(SeqCst) >= self.capacity.load(SeqCst)
    }

    /// Waits until one is free.
    pub(crate) async fn available(&self) {
        loop {
            let freed = self.freed.notified();
            if !self.is_full() {
                return;
            }
            freed.await;
        }
    }

    /// Those that are held past the new number stay with their holders.
    pub(crate) fn resize(&self, count: usize) {
        if self.capacity.swap(count, SeqCst) < count {
            self.freed.notify_waiters();
        }
    }

    /// Whether queued work has been kept waiting for a slot. Those who could reuse theirs then give them up.
    pub(crate) fn is_contested(&self) -> bool {
        self.bar() == Bar::CLOSED
    }

    pub(crate) fn bar(&self) -> Bar {
        Bar(self.bar.load(SeqCst))
    }

    pub(crate) fn set_bar(&self, bar: Bar) {
        self.bar.store(bar.0, SeqCst);
    }
}

impl Slot {
    /// Whether more are held than there is room for now, so that it must not be used again.
    pub(crate) fn is_surplus(&self) -> bool {
        self.0.held.load(SeqCst) > self.0.capacity.load(SeqCst)
    }

    /// Its work starts now. A rate's slot goes to rest, and any other is returned, to be held meanwhile.
    pub(crate) fn begin(self) -> Option<Self> {
        let Some((per, rest)) = self.0.rest.clone() else { return Some(self) };
        let _ = rest.send((Instant::now() + per, self));
        None
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if self.0.held.fetch_sub(1, SeqCst) >= self.0.capacity.load(SeqCst) {
            self.0.freed.notify_waiters();
        }
    }
}
