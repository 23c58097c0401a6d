//! What a workflow case runs on: a client, workers on connections of their own, and the store beneath.

use std::{fmt::Debug, sync::Arc, time::Duration};

use outlast_client::{Client, Instance, Status};
use outlast_core::backend::{Backend, BackendExt, WriteLimits};
use outlast_worker::{Orchestration, Worker, WorkerBuilder};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep};

use crate::{
    samples::fresh_hub,
    store::{Store, next_pause},
};

/// Long enough for a slow store on a busy machine.
const PATIENCE: Duration = Duration::from_secs(300);
/// Under [`PATIENCE`], so that a claim whose reply is lost cannot end a case.
const WIDE_LEASE: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub(crate) struct Rig {
    /// For looking beneath the engine.
    pub(crate) store: Store,
    pub(crate) client: Client,
    lowered: Option<WriteLimits>,
}

impl Rig {
    pub(crate) fn new(store: Store, lowered: Option<WriteLimits>) -> Self {
        Self { client: Client::new(lower(&store, lowered)).patience(PATIENCE), store, lowered }
    }

    /// Names the rule that the case checks from here on.
    pub(crate) fn rule(&self, rule: &'static str) {
        self.store.rule(rule);
    }

    /// Whether a case can afford thousands of instances. Where writes are small, it takes many more of them.
    pub(crate) fn has_roomy_writes(&self) -> bool {
        self.lowered.unwrap_or(self.store.backend.limits()).items_per_write() > 1000
    }

    /// A new connection, as another process would have, under this level's limits.
    pub(crate) async fn connect(&self) -> Arc<dyn Backend> {
        lower(&self.store.connect().await, self.lowered)
    }

    /// The same on a new hub of the same store.
    pub(crate) async fn other_hub(&self) -> Self {
        Self::new(self.store.connect_to(fresh_hub()).await, self.lowered)
    }

    /// A worker on the client's connection, so that hints reach it on any store.
    pub(crate) fn worker(&self) -> WorkerBuilder {
        Worker::builder(lower(&self.store, self.lowered))
    }

    /// The same for a case that counts the runs of hundreds of activities. Each runs once only while its lease
    /// holds, and a busy machine can take longer than the default lease to renew that many, one request each.
    pub(crate) fn wide_worker(&self) -> WorkerBuilder {
        self.worker().lease(WIDE_LEASE)
    }

    /// Starts an instance and waits for what it returns.
    pub(crate) async fn run<I, O>(&self, orchestration: Orchestration<I, O>, input: I) -> O
    where
        I: Serialize,
        O: DeserializeOwned + 'static,
    {
        let handle = self.client.start(orchestration, input).await.expect("the start is acknowledged");
        self.result(handle.id()).await
    }

    /// Waits for an instance to complete. It fails at once if the instance stalls or ends in another way.
    pub(crate) async fn result<O: DeserializeOwned>(&self, id: &str) -> O {
        let has_stopped = |status: Status| status.is_ended() || status == Status::Stalled;
        let instance = self.instance_when(id, "the instance to end", has_stopped).await;
        assert_eq!(instance.status, Status::Completed, "{instance:?}");
        instance.output.decode().expect("the output has the declared type")
    }

    /// Waits until an instance has this status.
    pub(crate) async fn status(&self, id: &str, wanted: Status) -> Instance {
        let instance = self.instance_when(id, wanted, |status| status == wanted || status.is_ended()).await;
        assert_eq!(instance.status, wanted, "{instance:?}");
        instance
    }

    async fn instance_when(&self, id: &str, what: impl Debug, is_it: impl Fn(Status) -> bool) -> Instance {
        let began = Instant::now();
        self.until((what, id), || async {
            // Waiting on hints first spares a slow store from being polled for large payloads.
            let patience =
                (began.elapsed() / 2).clamp(Duration::from_millis(100), Duration::from_millis(750));
            let instance = match self.client.wait(id).timeout(patience).await {
                Ok(instance) => instance,
                // A start is dispatched after the commit that names it, so the instance may not exist yet.
                Err(_) => self.client.get(id).await.expect("`get` answers")?,
            };
            is_it(instance.status).then_some(instance)
        })
        .await
    }

    /// Polls until `look` finds something.
    pub(crate) async fn until<T, F>(&self, what: impl Debug, mut look: impl FnMut() -> F) -> T
    where
        F: Future<Output = Option<T>>,
    {
        let (began, mut pause) = (Instant::now(), Duration::from_millis(2));
        loop {
            if let Some(found) = look().await {
                return found;
            }
            let idle = began.elapsed().min(self.store.since_last_write());
            assert!(idle < PATIENCE, "waited for {what:?}, and nothing was written for {PATIENCE:?}");
            sleep(pause).await;
            pause = next_pause(pause, began.elapsed());
        }
    }

    /// Waits until an instance has committed a turn that set its custom status to `mark`.
    pub(crate) async fn reached(&self, id: &str, mark: &str) {
        self.until((mark, id), || async {
            let instance = self.client.get(id).await.expect("`get` answers")?;
            (instance.custom_status.decode::<String>().ok()? == mark).then_some(())
        })
        .await
    }
}

fn lower(store: &Store, limits: Option<WriteLimits>) -> Arc<dyn Backend> {
    Arc::new(store.backend.clone().with_limits(limits.unwrap_or(store.backend.limits())))
}
