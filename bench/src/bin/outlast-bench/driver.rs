//! Starts instances, waits for them and checks what they return.

use std::{
    fmt::Display,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::ensure;
use outlast_any::AnyBackend;
use outlast_client::{Client, Orchestration, Timestamp};
use outlast_worker::{Worker, WorkerBuilder};

use crate::flows::{self, CHAIN, FAN, INCREMENT};

/// No single instance of any workload should take this long.
const TIMEOUT: Duration = Duration::from_secs(1800);

#[derive(Clone)]
pub(crate) struct Driver {
    pub(crate) client: Client,
    pub(crate) store: AnyBackend,
    /// Starts every id, so that a store can be used again.
    run: Arc<str>,
    activity_runs: Arc<AtomicU64>,
}

impl Driver {
    pub(crate) async fn open(url: &str) -> anyhow::Result<Self> {
        let store = outlast_any::open(url).await?;
        let run = format!("{:x}-{:x}", Timestamp::now().as_millis(), std::process::id()).into();
        Ok(Self { client: Client::new(store.clone()), store, run, activity_runs: Arc::default() })
    }

    pub(crate) fn worker(&self) -> WorkerBuilder {
        let runs = self.activity_runs.clone();
        Worker::builder(self.store.clone())
            .orchestration(CHAIN, flows::chain)
            .orchestration(FAN, flows::fan)
            .activity(INCREMENT, move |_, n| {
                runs.fetch_add(1, Relaxed);
                async move { Ok(n + 1) }
            })
    }

    /// How many activities have run in this process.
    pub(crate) fn activity_runs(&self) -> u64 {
        self.activity_runs.load(Relaxed)
    }

    pub(crate) fn id(&self, label: impl Display) -> String {
        format!("{}-{label}", self.run)
    }

    pub(crate) async fn chain(&self, label: impl Display, steps: u64) -> anyhow::Result<()> {
        self.check(CHAIN.id(self.id(label)), steps, steps).await
    }

    pub(crate) async fn fan(&self, label: impl Display, width: u64) -> anyhow::Result<()> {
        self.check(FAN.id(self.id(label)), width, (1..=width).sum()).await
    }

    async fn check(&self, flow: Orchestration<u64, u64>, input: u64, wanted: u64) -> anyhow::Result<()> {
        let run = self.client.start(flow, input).await?;
        let output = run.result().timeout(TIMEOUT).await?;
        ensure!(output == wanted, "{} returned {output}, not {wanted}", run.id());
        Ok(())
    }
}
