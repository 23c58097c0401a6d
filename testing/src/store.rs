//! The memory store as a sandbox needs it: seldom polled, and telling when it is busy or an instance stalls.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use outlast_core::{
    Status,
    backend::{Backend, Change, Chunk, Claim, Claimed, Head, StoreError, Wakeups, Written, async_trait},
};
use outlast_memory::Memory;
use tokio::{sync::Notify, task::yield_now};

use crate::clock::Clock;

/// No hint is lost here, and a look each second would make a month take millions of them.
const POLL_INTERVAL: Duration = Duration::from_secs(86_400);
/// The runtime polls up to 61 tasks for each yield, so this many reach all that a worker has slots for.
const QUIET_YIELDS: u32 = 128;

pub(crate) struct Store {
    memory: Memory,
    wakeups: Wakeups,
    /// Counts writes and claims.
    changes: AtomicU64,
    pub(crate) stalled: Notify,
}

impl Store {
    pub(crate) fn new(clock: Clock) -> Self {
        let (memory, wakeups) = (Memory::with_environment(clock), Wakeups::new(POLL_INTERVAL));
        Self { memory, wakeups, changes: 0.into(), stalled: Notify::new() }
    }

    /// Lets all that is due happen. It yields, because a sleep of any length would move the clock.
    pub(crate) async fn settle(&self) {
        let mut quiet = 0;
        while quiet < QUIET_YIELDS {
            let before = self.changes.load(Relaxed);
            yield_now().await;
            quiet = if self.changes.load(Relaxed) == before { quiet + 1 } else { 0 };
        }
    }
}

#[async_trait]
impl outlast_core::backend::Layer for Store {
    fn inner(&self) -> &dyn Backend {
        &self.memory
    }

    fn wakeups(&self) -> &Wakeups {
        &self.wakeups
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        self.changes.fetch_add(1, Relaxed);
        let written = self.memory.write(chunk.clone()).await?;
        if matches!(written, Written::Applied { .. }) {
            self.wakeups.notify(chunk.topics());
            if chunk.changes().iter().any(stalls) {
                self.stalled.notify_waiters();
            }
        }
        Ok(written)
    }

    async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
        self.changes.fetch_add(1, Relaxed);
        self.memory.claim(claim).await
    }
}

fn stalls(change: &Change) -> bool {
    let Head::Update(update) = &change.head else { return false };
    let listing = update.state.as_ref().and_then(|state| state.listing.as_ref());
    listing.is_some_and(|listing| listing.status == Status::Stalled)
}
