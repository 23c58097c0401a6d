//! A connection whose process dies at a chosen write.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use outlast_core::backend::{
    Backend, BackendExt, Chunk, Claim, Claimed, Renew, Renewal, StoreError, WriteLimits, Written, async_trait,
};

use crate::tally::Tally;

/// It has the lowest limits, so that there are many writes to die between.
#[derive(Clone)]
pub(crate) struct Mortal {
    inner: Arc<dyn Backend>,
    writes_left: Arc<AtomicUsize>,
    dead: Tally,
}

impl Mortal {
    /// Write number `last` is stored and never answered, and no later one is sent.
    pub(crate) fn new(inner: Arc<dyn Backend>, last: usize) -> Self {
        let inner = Arc::new(inner.with_limits(WriteLimits::LOWEST));
        Self { inner, writes_left: Arc::new(last.into()), dead: Tally::default() }
    }

    /// Runs `job` until it ends or the process dies, and returns whether it died.
    pub(crate) async fn dies_during(&self, job: impl Future) -> bool {
        tokio::select! {
            biased;
            () = self.dead.reaches(1) => true,
            _ = job => self.writes_left.load(SeqCst) == 0,
        }
    }

    async fn if_alive(&self) -> &dyn Backend {
        if self.writes_left.load(SeqCst) == 0 { pending().await } else { &*self.inner }
    }
}

#[async_trait]
impl outlast_core::backend::Layer for Mortal {
    fn inner(&self) -> &dyn Backend {
        &*self.inner
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        match self.writes_left.update(SeqCst, SeqCst, |left| left.saturating_sub(1)) {
            0 => {}
            1 => {
                let _ = self.inner().write(chunk).await;
                self.dead.add(1);
            }
            _ => return self.inner().write(chunk).await,
        }
        pending().await
    }

    async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
        self.if_alive().await.claim(claim).await
    }

    async fn renew(&self, renew: Renew) -> Result<Vec<Renewal>, StoreError> {
        self.if_alive().await.renew(renew).await
    }
}
