//! A store on tokio's clock, and activities that note when they start.
//!
//! On a paused clock a sleep ends only when nothing else can move, so the times in these tests are exact.

use std::{sync::Arc, time::Duration};

use outlast_client::Client;
use outlast_core::backend::{Environment, SystemEnvironment};
use outlast_memory::Memory;
use outlast_worker::{Activity, Context, Orchestration, Priority, Result, Timestamp, Worker, WorkerBuilder};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

pub(crate) const SECOND: Duration = Duration::from_secs(1);
/// Each sleeps for as many milliseconds as it is given.
pub(crate) const A: Activity<u64, ()> = Activity::new("a");
pub(crate) const B: Activity<u64, ()> = Activity::new("b");
pub(crate) const C: Activity<u64, ()> = Activity::new("c");
pub(crate) const TOGETHER: Orchestration<Vec<Call>, ()> = Orchestration::new("together");
pub(crate) const IN_TURN: Orchestration<Vec<Call>, ()> = Orchestration::new("in turn");

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Call {
    name: char,
    priority: usize,
    is_local: bool,
    millis: u64,
}

/// `count` calls that take a second each.
pub(crate) fn calls(name: char, priority: Priority, count: usize) -> Vec<Call> {
    vec![Call { name, priority: priority as usize, is_local: false, millis: 1000 }; count]
}

pub(crate) fn local(calls: Vec<Call>) -> Vec<Call> {
    calls.into_iter().map(|call| Call { is_local: true, ..call }).collect()
}

pub(crate) fn taking(millis: u64, calls: Vec<Call>) -> Vec<Call> {
    calls.into_iter().map(|call| Call { millis, ..call }).collect()
}

impl Call {
    fn make(self, ctx: &Context) -> impl Future<Output = Result<()>> + use<> {
        let activity = Activity::named(self.name).priority(Priority::ALL[self.priority]);
        ctx.call(if self.is_local { activity.local() } else { activity }, self.millis)
    }
}

struct Clock(Instant);

impl Environment for Clock {
    fn now(&self) -> Timestamp {
        Timestamp::EPOCH + 1000 * SECOND + self.0.elapsed()
    }

    fn random(&self) -> u128 {
        SystemEnvironment.random()
    }
}

pub(crate) struct Lab {
    pub(crate) store: Memory,
    pub(crate) client: Client,
    starts: Arc<Mutex<Vec<(String, Instant)>>>,
}

impl Lab {
    pub(crate) fn new() -> Self {
        let store = Memory::with_environment(Clock(Instant::now()));
        Self { client: Client::new(store.clone()), store, starts: Arc::default() }
    }

    /// A worker that knows only the orchestrations.
    pub(crate) fn conductor(&self) -> WorkerBuilder {
        Worker::builder(self.store.clone())
            .turn_limit(None)
            .orchestration(TOGETHER, |ctx: Context, calls: Vec<Call>| async move {
                for step in calls.into_iter().map(|call| call.make(&ctx)).collect::<Vec<_>>() {
                    step.await?;
                }
                Ok(())
            })
            .orchestration(IN_TURN, |ctx: Context, calls: Vec<Call>| async move {
                for call in calls {
                    call.make(&ctx).await?;
                }
                Ok(())
            })
    }

    /// One that knows the activities too.
    pub(crate) fn worker(&self) -> WorkerBuilder {
        [A, B, C].into_iter().fold(self.conductor(), |worker, activity| {
            let starts = self.starts.clone();
            worker.activity(activity, move |ctx, millis| {
                starts.lock().push((ctx.name().to_owned(), Instant::now()));
                async move {
                    sleep(Duration::from_millis(millis)).await;
                    Ok(())
                }
            })
        })
    }

    /// Leaves the calls in their queues, as those of the instance "queued".
    pub(crate) async fn enqueue(&self, calls: &[Vec<Call>]) {
        let conductor = self.conductor().start().unwrap();
        self.client.start(TOGETHER.id("queued"), calls.concat()).await.unwrap();
        sleep(SECOND).await;
        conductor.shutdown().await;
    }

    pub(crate) async fn finish(&self) {
        self.client.wait("queued").timeout(1000 * SECOND).await.unwrap();
    }

    pub(crate) async fn run(&self, orchestration: Orchestration<Vec<Call>, ()>, calls: &[Vec<Call>]) {
        let run = self.client.start(orchestration, calls.concat()).await.unwrap();
        run.result().timeout(1000 * SECOND).await.unwrap();
    }

    /// The names of the activities that have started, in order.
    pub(crate) fn order(&self) -> String {
        self.starts.lock().iter().map(|(name, _)| name.as_str()).collect()
    }

    /// When each call of `name` started, in whole seconds after the first start of any.
    pub(crate) fn seconds(&self, name: &str) -> Vec<u64> {
        let starts = self.starts.lock();
        starts.iter().filter(|start| start.0 == name).map(|start| (start.1 - starts[0].1).as_secs()).collect()
    }
}
