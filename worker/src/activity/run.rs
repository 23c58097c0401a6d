//! Runs one leased activity, and sees to it that its result is recorded or the work handed back.

use std::{future::pending, sync::Arc};

use outlast_core::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Payload, Result, Timestamp,
    backend::{Change, Expect, Key, Millis, Op, TaskStart, Token},
    engine::{ActivityResult, meters},
};
use tokio::time::Instant;

use super::{
    Call, Interruption,
    attempt::{Attempt, Held, Ready},
    unrecorded::{AttemptId, Remembered},
};
use crate::{
    instance::Running,
    lease::{Grant, Kept},
    scheduling::{Permits, Seat},
    slots::Slot,
    worker::{Shared, report},
};

/// A store that takes half a lease to answer this many times in a row is believed anyway.
const MOST_CONFIRMATIONS: usize = 8;

/// A task that this worker holds.
pub(crate) struct Task {
    pub(super) shared: Arc<Shared>,
    pub(super) instance: InstanceId,
    pub(super) key: Key,
    pub(super) token: Token,
    pub(super) kept: Kept,
    /// By the store's clock, if it came from a queue.
    pub(super) claimed_at: Timestamp,
    slot: Slot,
    permits: Permits,
    running: Running,
}

/// A result on its way to the history. It keeps its lease and its slot until it is there.
pub(crate) struct Finished {
    pub(crate) result: ActivityResult,
    pub(crate) slot: Option<Slot>,
    #[expect(dead_code, reason = "it is kept for its drop")]
    pub(super) kept: Option<Kept>,
    pub(super) remembered: Option<Remembered>,
}

impl Task {
    pub(crate) fn new(shared: Arc<Shared>, instance: InstanceId, key: Key, grant: Grant, seat: Seat) -> Self {
        let (kept, token) = (shared.keeper.keep(&instance, Some(key), grant), grant.token);
        let running = shared.desks.running(&instance);
        let claimed_at = shared.store.now();
        Self {
            shared,
            instance,
            key,
            token,
            kept,
            claimed_at,
            slot: seat.slot,
            permits: seat.permits,
            running,
        }
    }

    /// Runs the activity. `stored` is the progress of an earlier delivery.
    pub(crate) async fn run(mut self, call: Call, stored: Option<Payload>) {
        let (now, lease) = (Instant::now(), self.shared.settings.lease);
        let start_by = match self.kept.age().filter(|&age| age < lease / 2) {
            Some(age) => Some(now + (lease - age)),
            None => Box::pin(self.confirm()).await,
        };
        let Some(start_by) = start_by else { return meters::lost_lease("activity") };
        let (execution, held) = (call.execution, Held { key: self.key, token: self.token, start_by });
        let ready = match Ready::new(
            &self.shared.registry,
            Some(&self.shared.store),
            &self.instance,
            call,
            Some(held),
            stored,
        ) {
            Ok(ready) => ready,
            Err(why) => return self.fail(execution, Failure::new(Failure::UNREADABLE, why)).await,
        };
        let (attempt, permits) = (ready.0.clone(), std::mem::take(&mut self.permits));
        match ready.run(permits, &self.shared.watchers, self.watch(&attempt)).await {
            Some(event) => {
                self.finish(execution, event, Some((attempt.idempotency_key.clone(), attempt.number))).await
            }
            None => self.return_unfinished(&attempt).await,
        }
    }

    /// Asks whether a lease that may have run out is still ours, and gives until when. A worker that was frozen between a claim
    /// and the start would otherwise begin work that another has long finished.
    async fn confirm(&self) -> Option<Instant> {
        let (store, key, token) = (&self.shared.store, self.key, self.token);
        let extend =
            Op::UpdateTask { key, token, progress: None, start: TaskStart::Leased(token, store.lease()) };
        for _ in 0..MOST_CONFIRMATIONS {
            let (asked_at, change) = (Instant::now(), Change::new(self.instance.clone(), Expect::Any));
            if !store.applied(change.op(extend.clone())).await.unwrap_or(false) {
                return None;
            } else if asked_at.elapsed() < store.lease() / 2 {
                return Some(asked_at + store.lease());
            }
        }
        Some(Instant::now() + store.lease())
    }

    /// Passes interruptions on. It returns when the activity must be dropped.
    async fn watch(&self, attempt: &Attempt) {
        let interrupt = async {
            tokio::select! {
                biased;
                () = self.kept.lost.cancelled() => {
                    // If the lease is only in doubt, the store is away and cannot say more.
                    let is_certain = self.kept.age().is_none();
                    attempt.interrupt(if is_certain { attempt.why_lost().await } else { Interruption::LeaseLost });
                }
                () = self.shared.stopping.cancelled() => attempt.interrupt(Interruption::Shutdown),
                () = self.kept.cancelled.notified() => attempt.interrupt(attempt.why_cancelled().await),
            }
            pending::<()>().await;
        };
        self.shared.grace_over.run_until_cancelled(interrupt).await;
    }

    /// Fails the activity without running it.
    pub(super) async fn fail(self, execution: ExecutionId, failure: Failure) {
        let (step, outcome): (_, Result<Payload>) = (self.key.index as u32, Err(failure.permanent()));
        self.finish(execution, HistoryEvent::activity_ended(step, outcome, Payload::default()), None).await;
    }

    pub(super) async fn finish(
        self,
        execution: ExecutionId,
        event: HistoryEvent,
        attempt: Option<AttemptId>,
    ) {
        let Self { shared, instance, key, token, kept, slot, permits, running, .. } = self;
        drop(permits);
        let remembered =
            attempt.filter(|_| matches!(event, HistoryEvent::ActivityCompleted { .. })).map(|attempt| {
                shared.unrecorded.remember((instance.clone(), key), token, attempt, event.clone())
            });
        // A result whose lease is in doubt goes alone, so that it cannot get a whole turn refused.
        let is_sound = !kept.lost.is_cancelled();
        let mut finished = Some(Finished {
            result: ActivityResult { key, token: Some(token), execution, event },
            slot: Some(slot),
            kept: Some(kept),
            remembered,
        });
        if is_sound {
            finished = finished.and_then(|finished| running.hand_in(finished));
        }
        if let Some(finished) = finished {
            finished.post(shared, instance).await;
        }
    }

    /// Returns the task to its queue. This does not count as a delivery.
    pub(super) async fn hand_back(self) {
        self.set_aside(0).await;
    }

    /// The same, to be claimed no sooner than `until`.
    pub(super) async fn set_aside(self, until: Millis) {
        self.write(Op::UpdateTask {
            key: self.key,
            token: self.token,
            progress: None,
            start: TaskStart::At(until),
        })
        .await;
    }

    pub(super) async fn write(&self, op: Op) {
        let written = self.shared.store.write(Change::new(self.instance.clone(), Expect::Any).op(op)).await;
        report(&self.instance, "returning a task", written.map(drop).map_err(Into::into));
    }
}

impl Finished {
    /// The slow path: the result goes through the inbox, to whichever worker takes the instance next.
    pub(crate) async fn post(self, shared: Arc<Shared>, instance: InstanceId) {
        let posted = Box::pin(self.result.post(&shared.store, &instance)).await;
        if let (Ok(false) | Err(_), Some(remembered)) = (&posted, self.remembered) {
            remembered.keep();
        }
        report(&instance, "recording an activity's result", posted.map(drop));
    }
}
