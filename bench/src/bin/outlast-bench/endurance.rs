//! What a worker uses over time, idle and busy.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::ensure;
use serde_json::{Value, json};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    driver::Driver,
    speed::{IN_FLIGHT, STEPS},
    usage,
};

const WINDOWS: u32 = 10;

pub(crate) async fn idle(seconds: u64) -> anyhow::Result<Value> {
    let (before, began) = (usage::cpu_time()?, Instant::now());
    sleep(Duration::from_secs(seconds)).await;
    let used = usage::cpu_time()?.saturating_sub(before);
    Ok(json!({ "cpu_percent": used.div_duration_f64(began.elapsed()) * 100.0 }))
}

pub(crate) async fn soak(driver: Driver, seconds: u64) -> anyhow::Result<Value> {
    let (began, length) = (Instant::now(), Duration::from_secs(seconds));
    let (purged, mut lanes) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
    for lane in 0..IN_FLIGHT {
        let (driver, purged) = (driver.clone(), purged.clone());
        lanes.spawn(async move {
            for i in (lane..).step_by(IN_FLIGHT as usize).take_while(|_| began.elapsed() < length) {
                driver.chain(i, STEPS).await?;
                let removed = driver.client.purge(driver.id(i)).await?;
                ensure!(removed == 1, "purging {} removed {removed} instances", driver.id(i));
                purged.fetch_add(1, Relaxed);
            }
            Ok(())
        });
    }
    let (mut per_s, mut rss_mb, mut last) = (Vec::new(), Vec::new(), (began, 0));
    for window in 1..=WINDOWS {
        sleep_until(began + length * window / WINDOWS).await;
        let (now, count) = (Instant::now(), purged.load(Relaxed));
        per_s.push(((count - last.1) as f64 / (now - last.0).as_secs_f64()).round());
        rss_mb.push((usage::resident_mb()? * 10.0).round() / 10.0);
        last = (now, count);
    }
    while let Some(lane) = lanes.join_next().await {
        lane??;
    }
    Ok(json!({ "instances": purged.load(Relaxed), "window_per_s": per_s, "window_rss_mb": rss_mb }))
}
