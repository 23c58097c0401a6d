//! What a running activity can learn and report.

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use outlast_core::{
    ExecutionId, Failure, InstanceId, Payload, Result,
    backend::{Change, Expect, Key, Op, TaskStart, Token},
    engine::{Record, Store},
    limits::PROGRESS_BYTES,
};
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use tokio::{sync::Notify, time::Instant};

/// Why an activity should stop. Nothing forces it to, except the end of a shutdown's grace.
///
/// If it returns an error after seeing one, that error is not recorded: the work is handed back, or is no
/// longer wanted. So `?` on [`heartbeat`](ActivityContext::heartbeat) is a safe way to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Interruption {
    /// Its instance was terminated, replaced or purged.
    Terminated,
    /// Its lease is lost, or could not be renewed in time. Another worker may be running it.
    LeaseLost,
    /// The worker is shutting down.
    Shutdown,
}

impl fmt::Display for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Terminated => "the instance was terminated",
            Self::LeaseLost => "the activity's lease is lost",
            Self::Shutdown => "the worker is shutting down",
        })
    }
}

impl std::error::Error for Interruption {}

/// The first argument of every activity. It is cheap to clone.
#[derive(Clone)]
pub struct ActivityContext(pub(super) Arc<Attempt>);

pub(super) struct Attempt {
    pub(super) store: Store,
    pub(super) instance: InstanceId,
    pub(super) execution: ExecutionId,
    pub(super) key: Key,
    pub(super) token: Token,
    pub(super) name: String,
    pub(super) number: u32,
    pub(super) progress: Mutex<Payload>,
    pub(super) signal: Signal,
    /// Until when the lease is known to last.
    pub(super) start_by: Instant,
}

#[derive(Default)]
pub(super) struct Signal {
    reason: OnceLock<Interruption>,
    raised: Notify,
    seen: AtomicBool,
}

impl ActivityContext {
    /// The last look at the lease, made with nothing between it and the user's code, where a frozen process
    /// could lose it.
    pub(crate) fn check_start(&self) -> Result<()> {
        if Instant::now() < self.0.start_by {
            return Ok(());
        }
        self.0.signal.seen.store(true, Relaxed);
        Err(Interruption::LeaseLost.into())
    }

    /// The instance that called it.
    pub fn instance_id(&self) -> &InstanceId {
        &self.0.instance
    }

    /// The activity's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Which attempt of the retry policy this is, from 1. Running again after a crash is the same attempt.
    pub fn attempt(&self) -> u32 {
        self.0.number
    }

    /// Stores up to 64 KiB of progress for the next attempt to read, in one write. The lease is renewed
    /// whether or not this is called.
    ///
    /// It fails if the progress is too large, or with an [`Interruption`] if the lease is gone. A store that
    /// is away does not fail it, and the progress stored before then stands.
    pub async fn heartbeat<T: Serialize + ?Sized>(&self, progress: &T) -> Result<()> {
        let Attempt { store, instance, key, token, .. } = &*self.0;
        let progress = Payload::encode_within("the activity's progress", progress, PROGRESS_BYTES)?;
        let bytes = progress.text().map(|text| text.to_owned().into());
        *self.0.progress.lock() = progress;
        let start = TaskStart::Leased(*token, store.lease());
        let update = Op::UpdateTask { key: *key, token: *token, progress: bytes, start };
        match store
            .clone()
            .patience(store.lease() / 3)
            .applied(Change::new(instance.clone(), Expect::Any).op(update))
            .await
        {
            Ok(true) => Ok(()),
            Ok(false) => {
                self.0.interrupt(self.0.why_lost().await);
                Err(Failure::from(self.interrupted().await))
            }
            Err(error) => {
                tracing::warn!(%instance, %error, "could not store an activity's progress");
                Ok(())
            }
        }
    }

    /// The last progress reported for this call, by this attempt or an earlier one.
    pub fn progress<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let progress = self.0.progress.lock().clone();
        Ok(progress.text().map(|_| progress.decode_as("the activity's progress")).transpose()?)
    }

    /// Why the activity should stop, if it should. A termination shows within a third of the lease.
    pub fn interruption(&self) -> Option<Interruption> {
        let signal = &self.0.signal;
        signal.reason.get().copied().inspect(|_| signal.seen.store(true, Relaxed))
    }

    /// Waits until the activity should stop.
    pub async fn interrupted(&self) -> Interruption {
        loop {
            let raised = self.0.signal.raised.notified();
            match self.interruption() {
                Some(reason) => return reason,
                None => raised.await,
            }
        }
    }
}

impl Attempt {
    /// The first reason stands.
    pub(super) fn interrupt(&self, reason: Interruption) {
        self.signal.reason.get_or_init(|| reason);
        self.signal.raised.notify_waiters();
    }

    pub(super) fn saw_interruption(&self) -> bool {
        self.signal.seen.load(Relaxed)
    }

    pub(super) async fn why_lost(&self) -> Interruption {
        let is_terminated =
            match self.store.clone().patience(self.store.lease()).instance(&self.instance).await {
                Ok(None) => true,
                Ok(Some(stored)) => Record::read(&stored).is_ok_and(|record| {
                    record.status() == outlast_core::Status::Terminated
                        || record.is_purging()
                        || !record.execution.same_start(self.execution)
                }),
                Err(_) => false,
            };
        if is_terminated { Interruption::Terminated } else { Interruption::LeaseLost }
    }
}

impl fmt::Debug for ActivityContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Attempt { instance, name, number, .. } = &*self.0;
        f.debug_struct("ActivityContext")
            .field("instance", instance)
            .field("name", name)
            .field("attempt", number)
            .finish()
    }
}
