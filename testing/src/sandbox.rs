//! A running sandbox: moving its clock, waiting for results, and reading its calls.

use std::{fmt, sync::Arc, time::Duration};

use outlast_client::{Client, Handle};
use outlast_core::{
    Orchestration, Status, Timestamp,
    backend::{Backend, Environment, QueueKind, QueueQuery},
    engine::route::{Address, entity_name},
};
use outlast_worker::Worker;
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::sleep;

use crate::{Call, Callee, Error, SandboxBuilder, calls::Calls, clock::Clock, store::Store};

/// A store in memory, a client, and one worker that serves every task queue.
///
/// Its clock stands still while anything can run, and jumps to the next timer when all else waits. That is
/// tokio's clock too, so sleeps and timeouts in activities and in the test itself are skipped alike. Ids and
/// random values are the same on every run.
///
/// It replays each instance from its start as that goes on, so code that is not deterministic stalls here.
pub struct Sandbox {
    pub(crate) client: Client,
    pub(crate) clock: Clock,
    pub(crate) store: Arc<Store>,
    pub(crate) calls: Calls,
    pub(crate) time_limit: Duration,
    pub(crate) _worker: Worker,
}

impl Sandbox {
    /// Begins to set up a sandbox.
    pub fn builder() -> SandboxBuilder {
        SandboxBuilder::new()
    }

    /// Starts instances, raises events, asks queries and reads histories, at the sandbox's present time.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Starts an instance and waits for its [result](Self::result).
    pub async fn run<I: Serialize, O: DeserializeOwned + 'static>(
        &self,
        orchestration: Orchestration<I, O>,
        input: I,
    ) -> Result<O, Error> {
        self.result(&self.client.start(orchestration, input).await?).await
    }

    /// Skips time until the instance has ended, and gives what it returned. Unlike [`Handle::result`], it gives
    /// up when any instance stalls, and at the [time limit](SandboxBuilder::time_limit).
    pub async fn result<O: DeserializeOwned + 'static>(&self, instance: &Handle<O>) -> Result<O, Error> {
        tokio::select! {
            biased;
            result = instance.result() => Ok(result?),
            stall = self.next_stall() => Err(stall),
            () = sleep(self.time_limit) => {
                // A timer that is due at the very limit still counts.
                self.store.settle().await;
                match instance.result().timeout(Duration::ZERO).await {
                    Err(outlast_client::Error::Timeout { id, .. }) => {
                        Err(Error::Unfinished { id, waited: self.time_limit, unregistered: self.unregistered().await? })
                    }
                    result => Ok(result?),
                }
            }
        }
    }

    /// Moves the clock on, and runs all that comes due up to and at the new time. So `Duration::ZERO` lets the
    /// instances take in what the test has just sent them.
    pub async fn advance(&self, duration: Duration) {
        sleep(duration).await;
        self.store.settle().await;
    }

    /// The sandbox's time.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// How much of it has passed since the start.
    pub fn elapsed(&self) -> Duration {
        self.clock.elapsed()
    }

    /// Each attempt of an activity or a sub-orchestration so far, in the order that they began.
    pub fn calls(&self) -> Vec<Call> {
        self.calls.all()
    }

    /// The inputs of the [calls](Self::calls) of one activity or sub-orchestration.
    pub fn inputs<C: Callee<Input: DeserializeOwned>>(&self, callee: C) -> Result<Vec<C::Input>, Error> {
        let decode = |call: &Call| Ok(call.input.decode_as(format_args!("the input of {:?}", call.name))?);
        self.calls().iter().filter(|call| callee.is(call)).map(decode).collect()
    }

    async fn next_stall(&self) -> Error {
        loop {
            let stalled = self.store.stalled.notified();
            // An instance that the test has just resumed gets its chance first.
            self.store.settle().await;
            match self.client.list().status(Status::Stalled).await.map(|mut page| page.instances.pop()) {
                Ok(Some(found)) => {
                    return Error::Stalled { id: found.id, reason: found.stall_reason.unwrap_or_default() };
                }
                Ok(None) => stalled.await,
                Err(error) => return error.into(),
            }
        }
    }

    /// The work that is due and that the worker has not taken.
    async fn unregistered(&self) -> Result<Vec<String>, outlast_client::Error> {
        let queues = self.store.queues(QueueQuery::all()).await?;
        let overdue = queues.due.iter().filter(|(_, due)| *due < queues.now);
        let names = overdue.filter_map(|(queue, _)| {
            if let Some(name) = entity_name(&queue.route) {
                return Some(format!("entity {name:?}"));
            }
            let Address { name, version, is_query, .. } = Address::of(&queue.route)?;
            Some(match version {
                _ if queue.kind == QueueKind::Tasks && !is_query => format!("activity {name:?}"),
                Some(version) => format!("orchestration {name:?} of version {version:?}"),
                None => format!("orchestration {name:?}"),
            })
        });
        Ok(names.collect())
    }
}

impl fmt::Debug for Sandbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sandbox").field("now", &self.now()).finish_non_exhaustive()
    }
}
