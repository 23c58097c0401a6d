//! Throughput and delays.

use std::time::{Duration, Instant};

use anyhow::ensure;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    driver::{Driver, TIMEOUT},
    flows::NAP,
};

pub(crate) const IN_FLIGHT: u64 = 100;
pub(crate) const STEPS: u64 = 5;

pub(crate) async fn sequence(driver: Driver, n: u64) -> anyhow::Result<Value> {
    Ok(json!({ "per_s": throughput(&driver, n).await? }))
}

/// Runs `sequence`, and gives its instances a second.
pub(crate) async fn throughput(driver: &Driver, n: u64) -> anyhow::Result<f64> {
    let began = Instant::now();
    driver.in_lanes(IN_FLIGHT, n, |driver, i| async move { driver.chain(i, STEPS).await }).await?;
    Ok(n as f64 / began.elapsed().as_secs_f64())
}

pub(crate) async fn latency(driver: Driver, n: u64) -> anyhow::Result<Value> {
    let mut millis = Vec::new();
    for i in 0..n {
        pause_unevenly(i).await;
        let began = Instant::now();
        driver.chain(i, 3).await?;
        millis.push(began.elapsed().as_secs_f64() * 1e3);
    }
    Ok(percentiles(millis))
}

/// The sleeps reach past the workers' polling interval, and each instance leaves its worker meanwhile.
pub(crate) async fn timers(driver: Driver, n: u64) -> anyhow::Result<Value> {
    let (mut naps, mut millis) = (Vec::new(), Vec::new());
    for i in 0..n {
        pause_unevenly(i).await;
        naps.push(driver.client.start(NAP.id(driver.id(i)), 50 + i * 137 % 1500).await?);
    }
    for nap in naps {
        let late = nap.result().timeout(TIMEOUT).await?;
        ensure!(late >= 0.0, "the timer of {} fired {} ms early", nap.id(), -late);
        millis.push(late);
    }
    Ok(percentiles(millis))
}

/// So that starts do not fall into step with any polling.
async fn pause_unevenly(i: u64) {
    sleep(Duration::from_millis(5 + i * 7 % 20)).await;
}

pub(crate) fn percentiles(mut millis: Vec<f64>) -> Value {
    millis.sort_by(f64::total_cmp);
    let rank = |percent: usize| millis.get((millis.len() * percent).div_ceil(100).saturating_sub(1));
    json!({ "p50_ms": rank(50), "p99_ms": rank(99), "max_ms": rank(100) })
}
