//! Workers in other processes. Each is this program, run with the workload `serve`.

use std::{
    io::{BufRead, BufReader},
    process::{Child, ChildStdout, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use outlast_core::engine::Store;
use serde_json::{Value, json};
use tokio::task::{block_in_place, spawn_blocking};

use crate::{
    driver::{Driver, TIMEOUT},
    flows::{AGAIN, MARK, PAUSING, Shape},
    speed::{STEPS, throughput},
};

pub(crate) const SERVE: &str = "serve";

/// Works until its input ends, which it does when the parent dies too. Its `MARK` never returns.
pub(crate) async fn serve(driver: Driver, lease_millis: u64) -> anyhow::Result<()> {
    let hang = |_, ()| {
        println!("hanging");
        std::future::pending()
    };
    let worker = driver.worker().activity(MARK, hang).lease(Duration::from_millis(lease_millis)).start()?;
    println!("ready");
    spawn_blocking(|| std::io::stdin().lines().count()).await?;
    worker.shutdown().await;
    println!("{}", driver.activity_runs());
    Ok(())
}

struct Remote {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Remote {
    fn start(driver: &Driver, lease: Duration) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([&driver.url, SERVE, &lease.as_millis().to_string()]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().context("the worker process has no output")?);
        let mut remote = Self { child, output };
        remote.next_line()?;
        Ok(remote)
    }

    fn next_line(&mut self) -> anyhow::Result<String> {
        let mut line = String::new();
        ensure!(block_in_place(|| self.output.read_line(&mut line))? > 0, "a worker process has ended");
        Ok(line)
    }

    /// Gives how many activities it ran.
    fn shut_down(mut self) -> anyhow::Result<u64> {
        self.child.stdin = None;
        Ok(self.next_line()?.trim().parse()?)
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn is_shared(driver: &Driver) -> anyhow::Result<()> {
    ensure!(!driver.url.starts_with("memory:"), "other processes cannot open a store in memory");
    Ok(())
}

pub(crate) async fn workers(driver: Driver, n: u64) -> anyhow::Result<Value> {
    is_shared(&driver)?;
    driver.stop_worker().await;
    let _first = Remote::start(&driver, Store::DEFAULT_LEASE)?;
    second_worker(driver, n).await
}

pub(crate) async fn second_worker(driver: Driver, n: u64) -> anyhow::Result<Value> {
    is_shared(&driver)?;
    let one = throughput(&driver.phase(1), n).await?;
    let second = Remote::start(&driver, Store::DEFAULT_LEASE)?;
    let two = throughput(&driver.phase(2), n).await?;
    let share = second.shut_down()? as f64 / (n * STEPS) as f64;
    Ok(json!({ "one_per_s": one, "two_per_s": two, "ratio": two / one, "second_share": share }))
}

pub(crate) async fn takeover(driver: Driver, lease_millis: u64) -> anyhow::Result<Value> {
    is_shared(&driver)?;
    driver.stop_worker().await;
    let mut doomed = Remote::start(&driver, Duration::from_millis(lease_millis))?;
    let run = driver.client.start(PAUSING.id(driver.id("taken-over")), (Shape::Chain, 1)).await?;
    doomed.next_line()?;
    driver.start_worker()?;
    drop(doomed);
    let killed = Instant::now();
    driver.marked().await?;
    let waited = killed.elapsed();
    driver.client.raise(run.id(), AGAIN, false).await?;
    let output = run.result().timeout(TIMEOUT).await?;
    ensure!(output == 1, "{} returned {output}, not 1", run.id());
    Ok(json!({ "takeover_seconds": waited.as_secs_f64() }))
}
