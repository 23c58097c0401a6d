//! What a sandbox runs, and what it fakes.

use std::{fmt, sync::Arc, time::Duration};

use outlast_client::Client;
use outlast_core::{Activity, Context, Operation, Orchestration, Result, Timestamp};
use outlast_worker::{ActivityContext, EntityContext, Worker, WorkerBuilder};
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};

use crate::{Callee, Error, Sandbox, calls::Calls, clock::Clock, store::Store};

/// The longest that a worker allows, because the clock stops for each round of renewals.
const LEASE: Duration = Duration::from_secs(86_400);
/// The first instant of 2030.
const START_MILLIS: i64 = 1_893_456_000_000;
const TEN_YEARS: Duration = Duration::from_secs(3653 * 86_400);

/// Gives a sandbox its code. [`Sandbox::builder`] makes one.
#[must_use = "nothing runs until `start` is awaited"]
pub struct SandboxBuilder {
    clock: Clock,
    store: Arc<Store>,
    /// What `register` has added, and the code that takes its place.
    real: WorkerBuilder,
    own: WorkerBuilder,
    start_time: Timestamp,
    time_limit: Duration,
}

impl SandboxBuilder {
    pub(crate) fn new() -> Self {
        let clock = Clock::new();
        let store = Arc::new(Store::new(clock.clone()));
        Self {
            real: Worker::builder(store.clone()).lease(LEASE),
            own: Worker::builder(store.clone()),
            clock,
            store,
            start_time: Timestamp::from_millis(START_MILLIS),
            time_limit: TEN_YEARS,
        }
    }

    /// Adds code and settings through the function that sets up a real worker. Call it for each sort of worker
    /// that you have. What the other methods add takes the place of code of the same name, in any order of calls.
    pub fn register(self, set_up: impl FnOnce(WorkerBuilder) -> WorkerBuilder) -> Self {
        Self { real: set_up(self.real), ..self }
    }

    /// See [`WorkerBuilder::orchestration`].
    pub fn orchestration<I, O, F, Fut>(self, name: Orchestration<I, O>, function: F) -> Self
    where
        I: DeserializeOwned,
        O: Serialize,
        F: Fn(Context, I) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<O>> + Send,
    {
        Self { own: self.own.orchestration(name, function), ..self }
    }

    /// See [`WorkerBuilder::activity`]. It can take time with `tokio::time::sleep`, which is skipped too.
    pub fn activity<I, O, F, Fut>(self, name: Activity<I, O>, function: F) -> Self
    where
        I: DeserializeOwned,
        O: Serialize,
        F: Fn(ActivityContext, I) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<O>> + Send,
    {
        Self { own: self.own.activity(name, function), ..self }
    }

    /// See [`WorkerBuilder::operation`]. It is also the way to fake one.
    pub fn operation<S, I, O, F>(self, name: Operation<S, I, O>, function: F) -> Self
    where
        I: DeserializeOwned,
        O: Serialize,
        F: Fn(&mut EntityContext<S>, I) -> Result<O> + Send + Sync + 'static,
    {
        Self { own: self.own.operation(name, function), ..self }
    }

    /// Answers each attempt of an activity or a sub-orchestration at once. An orchestration that names no
    /// version is faked in all its versions.
    pub fn fake<C: Callee>(
        self,
        callee: C,
        answer: impl FnMut(C::Input) -> Result<C::Output> + Send + 'static,
    ) -> Self {
        let answer = Mutex::new(answer);
        Self { own: callee.fake(self.own, move |input| answer.lock()(input)), ..self }
    }

    /// The time when the sandbox starts, to the millisecond. The default is the first instant of 2030, UTC.
    pub fn start_time(self, time: impl Into<Timestamp>) -> Self {
        Self { start_time: Timestamp::from_millis(time.into().as_millis()), ..self }
    }

    /// How much time one wait for a [result](Sandbox::result) may skip. The default is ten years.
    pub fn time_limit(self, time_limit: Duration) -> Self {
        Self { time_limit, ..self }
    }

    /// Pauses the runtime's clock for good, and starts the worker. It fails on a bad name or setting, and on a
    /// runtime with several threads.
    pub async fn start(self) -> Result<Sandbox, Error> {
        let Self { clock, store, real, own, start_time, time_limit } = self;
        clock.start(start_time).await?;
        let calls = Calls::default();
        // The clock would not wait for code on the worker's own threads.
        let worker = calls.record(real.overlaid(own), &clock).turn_limit(None).start()?;
        Ok(Sandbox { client: Client::new(store.clone()), clock, store, calls, time_limit, _worker: worker })
    }
}

impl fmt::Debug for SandboxBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SandboxBuilder").field("start_time", &self.start_time).finish_non_exhaustive()
    }
}
