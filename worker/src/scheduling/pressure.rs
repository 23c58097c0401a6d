//! Backpressure: shrinks a worker's room while CPU or memory is short, and grows it back by steps.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::gauge::SystemGauge;
use crate::worker::Shared;

pub(super) const READ_EVERY: Duration = Duration::from_millis(250);
/// Turns are short, and record the results that free memory, so a few more of them get through.
const LEAST_INSTANCES: usize = 8;

/// How much of the CPU and the memory that this process may use is taken, by it or by any other. What cannot be
/// read is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// From 0 to 1, since the reading before.
    pub cpu: Option<f64>,
    /// From 0 to 1. Files in the cache that the system can drop do not count.
    pub memory: Option<f64>,
    /// The bytes that this process has in memory.
    pub resident_bytes: Option<u64>,
}

impl Usage {
    /// A reading, for a [gauge](crate::WorkerBuilder::gauge) of your own.
    pub fn new(cpu: impl Into<Option<f64>>, memory: impl Into<Option<f64>>) -> Self {
        Self { cpu: cpu.into(), memory: memory.into(), resident_bytes: None }
    }
}

pub(crate) struct Pressure {
    pub(super) cpu_threshold: Option<f64>,
    pub(super) memory_threshold: Option<f64>,
    pub(super) least_activities: usize,
    pub(super) gauge: Mutex<Box<dyn FnMut() -> Usage + Send>>,
    pub(super) has_read: AtomicBool,
    pub(super) is_high: AtomicBool,
}

impl Default for Pressure {
    fn default() -> Self {
        let mut system = SystemGauge::default();
        Self {
            cpu_threshold: None,
            memory_threshold: None,
            least_activities: 1,
            gauge: Mutex::new(Box::new(move || system.read())),
            has_read: false.into(),
            is_high: false.into(),
        }
    }
}

impl Pressure {
    /// A gauge that panics, or gives what is no share, has read nothing.
    pub(super) fn read(&self) -> Usage {
        self.has_read.store(true, Relaxed);
        let usage = catch_unwind(AssertUnwindSafe(|| self.gauge.lock()())).unwrap_or_default();
        let sound = |share: Option<f64>| share.filter(|&share| share >= 0.0).map(|share| share.min(1.0));
        Usage { cpu: sound(usage.cpu), memory: sound(usage.memory), ..usage }
    }

    pub(crate) fn turn_off(&mut self) {
        (self.cpu_threshold, self.memory_threshold) = (None, None);
    }
}

/// Gives the task that keeps to the thresholds, if there are any. Call it before the first claim.
///
/// A reading shows what work costs only after it has started. So the room doubles with each good one, also at
/// the start, where a backlog would otherwise fill every slot at once.
pub(crate) fn regulate(shared: Arc<Shared>) -> Option<impl Future<Output = ()>> {
    shared.pressure.cpu_threshold.or(shared.pressure.memory_threshold)?;
    let mut allowed = shared.pressure.least_activities;
    allow(&shared, allowed);
    Some(async move {
        let (pressure, mut blind_readings) = (&shared.pressure, 0_u64);
        loop {
            let usage = pressure.read();
            let pairs = [(pressure.cpu_threshold, usage.cpu), (pressure.memory_threshold, usage.memory)];
            blind_readings += u64::from(pairs.iter().any(|pair| matches!(pair, (Some(_), None))));
            // The CPU takes two readings.
            if blind_readings == 3 {
                blind_readings += 1;
                tracing::warn!(
                    ?usage,
                    "a threshold has no reading, and so no effect; off Linux, give a `gauge`"
                );
            }
            let is_high = pairs.iter().any(|pair| matches!(pair, (Some(most), Some(now)) if now > most));
            allowed = if is_high { pressure.least_activities } else { allowed.saturating_mul(2) };
            allow(&shared, allowed);
            if pressure.is_high.swap(is_high, Relaxed) != is_high {
                tracing::debug!(?usage, is_high, "the worker has crossed a threshold");
            }
            sleep(READ_EVERY).await;
        }
    })
}

fn allow(shared: &Shared, activities: usize) {
    shared.activity_slots.resize(activities.min(shared.settings.max_activities));
    shared.local_slots.resize(activities);
    shared.instance_slots.resize(activities.max(LEAST_INSTANCES).min(shared.settings.max_instances));
}
