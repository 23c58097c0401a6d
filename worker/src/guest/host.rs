//! What the sidecar does with its worker: connect guests, and pass on what they answer.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use outlast_core::{
    InstanceId, Invalid, Payload, Result,
    engine::{
        Fault, Store,
        entity::Outcome,
        guest::{Answer, TaskTicket, Ticket, TurnTicket},
    },
};
use tokio::sync::oneshot;

use super::{Guest, Pool, Signal, Wants, pool::Member};
use crate::{
    Worker, WorkerBuilder, instance,
    worker::{Shared, patient},
};

/// How long work rests that a guest has declined, as one of another version does.
const DECLINED_REST: Duration = Duration::from_millis(500);

/// The guests' side of a hosting worker. An answer that comes too late is dropped, and is no error.
#[derive(Clone)]
pub struct Host {
    shared: Arc<Shared>,
    pool: Arc<Pool>,
}

/// A guest's connection. Dropping it takes the guest's work back.
pub struct Stay(Arc<Pool>, Arc<Member>);

/// What a heartbeat finds.
#[derive(Debug)]
pub struct Pulse {
    /// Whether the activity should stop.
    pub stop: bool,
    /// Its last progress.
    pub progress: Payload,
}

impl Host {
    /// Starts a worker that has no code of its own. Guests get the `yielded` names even if Rust has run them.
    /// An activity that is silent for the `patience` is delivered again.
    pub fn start(
        mut builder: WorkerBuilder,
        yielded: BTreeSet<String>,
        patience: Option<Duration>,
    ) -> Result<(Worker, Self), Invalid> {
        let pool =
            Arc::new(Pool::new(patient(builder.backend.clone(), Store::DEFAULT_LEASE), yielded, patience));
        builder.registry.guests = Some(pool.clone());
        let worker = builder.start()?;
        let shared = worker.0.clone();
        Ok((worker, Self { shared, pool }))
    }

    /// Starts to give work to `guest`. It may bring the code that stalled instances wait for.
    pub fn admit(&self, guest: Arc<dyn Guest>, wants: Wants) -> Stay {
        let (shared, member) = (&self.shared, self.pool.admit(guest, wants));
        shared.spawn(
            shared.stopping.clone().run_until_cancelled_owned(instance::retry_stalled(shared.clone())),
        );
        Stay(self.pool.clone(), member)
    }

    /// The ticket of the instance's turn, for a guest that sent none.
    pub async fn find_turn(&self, id: &InstanceId) -> Result<Option<TurnTicket>, Fault> {
        let here = self.pool.outstanding.known_as(&(id.clone(), None)).into_iter().next();
        match here {
            Some(Ticket::Turn(ticket)) if ticket.owner(&self.shared.store).await?.is_some() => {
                Ok(Some(ticket))
            }
            // Another process may have had that answer, and given out the next turn.
            Some(Ticket::Turn(stale)) => {
                Ok(TurnTicket::posted(&self.shared.store, id).await?.or(Some(stale)))
            }
            _ => TurnTicket::posted(&self.shared.store, id).await,
        }
    }

    /// The ticket of an activity, for a guest that sent none. Of several with that id, it is the oldest.
    pub async fn find_task(&self, id: &InstanceId, action: i32) -> Result<Option<TaskTicket>, Fault> {
        for ticket in self.pool.outstanding.known_as(&(id.clone(), Some(action))) {
            if ticket.is_good(&self.shared.store).await?
                && let Ticket::Task(ticket) = ticket
            {
                return Ok(Some(ticket));
            }
        }
        TaskTicket::find(&self.shared.store, id, action).await
    }

    /// Commits a turn. `None` says that the guest lacks the version that the execution began with.
    pub async fn answer(&self, ticket: TurnTicket, answer: Option<Answer>) -> Result<(), Fault> {
        let (done, committed) = oneshot::channel();
        self.pass_on(Ticket::Turn(ticket), Signal::Answer(answer.map(Box::new), done)).await;
        committed.await.unwrap_or(Ok(()))
    }

    /// Commits a batch of an entity's operations. `None` says that the guest could not run it.
    pub async fn operated(&self, ticket: TurnTicket, outcome: Option<Outcome>) -> Result<(), Fault> {
        let (done, committed) = oneshot::channel();
        self.pass_on(Ticket::Batch(ticket), Signal::Operated(outcome.map(Box::new), done)).await;
        committed.await.unwrap_or(Ok(()))
    }

    async fn pass_on(&self, ticket: Ticket, signal: Signal) {
        let unsent = match self.pool.outstanding.waiter(&ticket) {
            Some(waiter) => waiter.send(signal).await.err().map(|unsent| unsent.0),
            None => Some(signal),
        };
        if let (Some(signal), Ticket::Turn(ticket) | Ticket::Batch(ticket)) = (unsent, ticket) {
            self.shared.spawn(instance::adopt(self.shared.clone(), ticket, signal));
        }
    }

    /// Records an activity's outcome.
    pub async fn finish(&self, ticket: TaskTicket, outcome: Result<Payload>) -> Result<(), Fault> {
        self.whatever_the_caller_does(|host| async move {
            let word = if outcome.is_ok() { "completed" } else { "failed" };
            let finished = ticket.finish(&host.shared.store, outcome).await;
            // Even if that failed, so that the lease runs out.
            host.pool.outstanding.settle(&Ticket::Task(ticket), word).await;
            finished
        })
        .await
    }

    /// Takes back work that a guest will not do, for any guest to have after a pause.
    pub async fn decline(&self, ticket: Ticket) -> Result<(), Fault> {
        self.whatever_the_caller_does(|host| async move {
            ticket.hand_back(&host.shared.store, host.shared.store.now() + DECLINED_REST).await?;
            host.pool.outstanding.settle(&ticket, "interrupted").await;
            Ok(())
        })
        .await
    }

    /// Takes an activity's heartbeat.
    pub async fn heartbeat(&self, ticket: TaskTicket, progress: &Payload) -> Result<Pulse, Fault> {
        let found = ticket.heartbeat(&self.shared.store, progress).await?;
        let (stop, progress) = found.unwrap_or((true, Payload::default()));
        if let Some(waiter) = self.pool.outstanding.waiter(&Ticket::Task(ticket)) {
            let _ = waiter.try_send(Signal::Beat(progress.clone()));
        }
        Ok(Pulse { stop, progress })
    }

    /// A guest does not send an outcome twice, so it must be recorded even if the call is cut off.
    async fn whatever_the_caller_does<F>(&self, job: impl FnOnce(Self) -> F) -> Result<(), Fault>
    where
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let (job, (done, outcome)) = (job(self.clone()), oneshot::channel());
        self.shared.spawn(async move { done.send(job.await) });
        outcome.await.unwrap_or(Err(Fault::Lost))
    }
}

impl Drop for Stay {
    fn drop(&mut self) {
        self.0.dismiss(&self.1);
    }
}
