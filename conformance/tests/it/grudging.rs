//! A backend that gives only what the contract promises passes, so the suite assumes no more than that.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicUsize, Ordering},
};

use outlast_core::backend::{
    Backend, BackendExt, Bytes, Chunk, Claim, Claimed, Entry, Filter, ListQuery, Listed, QueueQuery, Queues,
    Scan, Section, StoreError, WriteLimits, Written, async_trait,
};
use outlast_memory::Memory;
use parking_lot::Mutex;

use crate::hubs::memory;

struct Grudging {
    inner: Memory,
    claims: AtomicUsize,
    last_queues: Mutex<Option<Queues>>,
}

#[async_trait]
impl outlast_core::backend::Layer for Grudging {
    fn inner(&self) -> &dyn Backend {
        &self.inner
    }

    /// Names one failed change only, and is always in doubt about what waits.
    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        tokio::task::yield_now().await;
        let waiting = chunk.asks_for_waiting();
        Ok(match self.inner.write(chunk).await? {
            Written::Applied { .. } => Written::Applied { waiting },
            Written::Refused(at) => Written::Refused(at.last().copied().into_iter().collect()),
        })
    }

    async fn scan(&self, section: Section, scan: Scan) -> Result<Vec<Entry>, StoreError> {
        let keys_only = scan.keys_only;
        let mut entries = self.inner.scan(section, scan).await?;
        entries.iter_mut().filter(|_| keys_only).for_each(|entry| entry.body = Bytes::new());
        Ok(entries)
    }

    /// Filters nothing, and keeps its pages short.
    async fn list(&self, query: ListQuery) -> Result<Listed, StoreError> {
        self.inner.list(ListQuery::new(Filter::default(), query.after, query.limit.min(3))).await
    }

    /// Reports every queue, and lags by one call.
    async fn queues(&self, _: QueueQuery) -> Result<Queues, StoreError> {
        let current = self.inner.queues(QueueQuery::all()).await?;
        let now = current.now;
        Ok(Queues::new(
            now,
            self.last_queues.lock().replace(current).map(|last| last.due).unwrap_or_default(),
        ))
    }

    /// Comes back empty every other time, and short otherwise.
    async fn claim(&self, mut claim: Claim) -> Result<Claimed, StoreError> {
        let most = self.claims.fetch_add(1, Ordering::Relaxed) % 2 * 3;
        claim.wants.iter_mut().for_each(|(_, quota)| *quota = most.min(*quota));
        let mut claimed = self.inner.claim(claim).await?;
        claimed.tasks.reverse();
        claimed.instances.iter_mut().for_each(|instance| instance.waiting = true);
        Ok(claimed)
    }
}

outlast_conformance::suite!(|hub| async move {
    let backend =
        Grudging { inner: memory(&hub), claims: AtomicUsize::new(0), last_queues: Mutex::default() };
    Ok::<_, Infallible>(backend.with_limits(WriteLimits::LOWEST))
});
