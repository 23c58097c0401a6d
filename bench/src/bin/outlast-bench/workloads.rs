//! The workloads. Each returns the figures that are its own.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::future::LocalBoxFuture;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::driver::Driver;

const IN_FLIGHT: u64 = 100;

type Workload = fn(Driver, u64) -> LocalBoxFuture<'static, anyhow::Result<Value>>;

pub(crate) fn find(name: &str) -> Option<Workload> {
    Some(match name {
        "sequence" => |driver, n| Box::pin(sequence(driver, n)),
        "fanout" => |driver, n| Box::pin(async move { driver.fan("fan", n).await.map(|()| json!({})) }),
        "long" => |driver, n| Box::pin(async move { driver.chain("long", n).await.map(|()| json!({})) }),
        "latency" => |driver, n| Box::pin(latency(driver, n)),
        _ => return None,
    })
}

async fn sequence(driver: Driver, n: u64) -> anyhow::Result<Value> {
    let began = Instant::now();
    in_lanes(&driver, IN_FLIGHT, n, |driver, i| async move { driver.chain(i, 5).await }).await?;
    Ok(json!({ "per_s": n as f64 / began.elapsed().as_secs_f64() }))
}

async fn latency(driver: Driver, n: u64) -> anyhow::Result<Value> {
    let mut millis = Vec::new();
    for i in 0..n {
        // An uneven pause, so that the starts do not fall into step with any polling.
        tokio::time::sleep(Duration::from_millis(5 + i * 7 % 20)).await;
        let began = Instant::now();
        driver.chain(i, 3).await?;
        millis.push(began.elapsed().as_secs_f64() * 1e3);
    }
    Ok(percentiles(millis))
}

/// Runs `job` for each number below `n`, `lanes` at a time.
pub(crate) async fn in_lanes<F>(
    driver: &Driver,
    lanes: u64,
    n: u64,
    job: fn(Driver, u64) -> F,
) -> anyhow::Result<()>
where
    F: Future<Output = anyhow::Result<()>> + Send + 'static,
{
    let (next, mut running) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
    for _ in 0..lanes.min(n) {
        let (driver, next) = (driver.clone(), next.clone());
        running.spawn(async move {
            while let Some(i) = Some(next.fetch_add(1, Relaxed)).filter(|&i| i < n) {
                job(driver.clone(), i).await?;
            }
            anyhow::Ok(())
        });
    }
    while let Some(lane) = running.join_next().await {
        lane??;
    }
    Ok(())
}

pub(crate) fn percentiles(mut millis: Vec<f64>) -> Value {
    millis.sort_by(f64::total_cmp);
    let rank = |percent: usize| millis.get((millis.len() * percent).div_ceil(100).saturating_sub(1));
    json!({ "p50_ms": rank(50), "p99_ms": rank(99) })
}
