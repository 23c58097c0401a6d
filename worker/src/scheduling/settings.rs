//! The part of a worker's builder that decides what runs next.

use std::{collections::BTreeMap, sync::Arc, thread::available_parallelism, time::Duration};

use outlast_core::{Activity, Invalid};
use tokio_util::sync::CancellationToken;

use super::{Limits, Pressure, Strategy, Usage};
use crate::{Observer, Worker, WorkerBuilder, activity::Pool, registry::Registry, slots::Slots};

/// Each start within a rate's span is remembered.
const MOST_STARTS: usize = 1_000_000;
const LONGEST_SPAN: Duration = Duration::from_secs(366 * 86_400);
const MOST_THREADS: usize = 4096;
const BLOCKING_THREADS: usize = 64;

#[derive(Default)]
pub(crate) struct Scheduling {
    concurrency: BTreeMap<String, usize>,
    rates: BTreeMap<String, (usize, Duration)>,
    blocking_threads: Option<usize>,
    cpu_threads: Option<usize>,
    pub(crate) strategy: Option<Box<dyn Strategy>>,
    pub(crate) observers: Vec<Box<dyn Observer>>,
    pub(crate) pressure: Pressure,
}

impl WorkerBuilder {
    /// The most calls of this activity that run at once in this worker. The rest stay in their queue.
    pub fn concurrency_limit<I, O>(mut self, activity: Activity<I, O>, most: usize) -> Self {
        self.scheduling.concurrency.insert(activity.name().to_owned(), most);
        self
    }

    /// The most calls of this activity that start in this worker within any span of `per`. They may all start
    /// together, so for an even pace give fewer in a shorter span.
    pub fn rate_limit<I, O>(mut self, activity: Activity<I, O>, most: usize, per: Duration) -> Self {
        self.scheduling.rates.insert(activity.name().to_owned(), (most, per));
        self
    }

    /// The most [blocking activities](Self::blocking_activity) that run at once. The default is 64.
    pub fn blocking_threads(mut self, most: usize) -> Self {
        self.scheduling.blocking_threads = Some(most);
        self
    }

    /// The most [CPU-bound activities](Self::cpu_activity) that run at once. The default is the number of cores
    /// that the process may use.
    pub fn cpu_threads(mut self, most: usize) -> Self {
        self.scheduling.cpu_threads = Some(most);
        self
    }

    /// Chooses which activities get a free slot. The default is [`PriorityOrder`](crate::PriorityOrder).
    pub fn strategy(mut self, strategy: impl Strategy) -> Self {
        self.scheduling.strategy = Some(Box::new(strategy));
        self
    }

    /// Tells `observer` when each activity starts and ends. Call it again to add another.
    pub fn observer(mut self, observer: impl Observer) -> Self {
        self.scheduling.observers.push(Box::new(observer));
        self
    }

    /// Above this share of the CPU, between 0 and 1, the worker takes no more than its
    /// [`min_activities`](Self::min_activities). What is running goes on. By default there is no threshold.
    pub fn cpu_threshold(mut self, share: f64) -> Self {
        self.scheduling.pressure.cpu_threshold = Some(share);
        self
    }

    /// The same for memory.
    pub fn memory_threshold(mut self, share: f64) -> Self {
        self.scheduling.pressure.memory_threshold = Some(share);
        self
    }

    /// How many activities may run at once above a threshold. The default is 1.
    pub fn min_activities(mut self, least: usize) -> Self {
        self.scheduling.pressure.least_activities = least;
        self
    }

    /// Reads CPU and memory for the thresholds and for snapshots, in place of the system's own figures, which
    /// only Linux gives. It is called on the runtime four times a second, so it must be quick.
    pub fn gauge(mut self, read: impl FnMut() -> Usage + Send + 'static) -> Self {
        *self.scheduling.pressure.gauge.get_mut() = Box::new(read);
        self
    }
}

impl Worker {
    /// Replaces the [strategy](WorkerBuilder::strategy), from the next claim on.
    pub fn set_strategy(&self, strategy: impl Strategy) {
        *self.0.next_strategy.lock() = Some(Box::new(strategy));
    }
}

impl Scheduling {
    pub(crate) fn check(&self, registry: &Registry) -> Result<(), Invalid> {
        let limits =
            self.concurrency.iter().map(|(name, &most)| ("concurrency_limit", name, most, usize::MAX));
        let rates = self.rates.iter().map(|(name, &(most, _))| ("rate_limit", name, most, MOST_STARTS));
        for (setting, name, count, most) in limits.chain(rates) {
            let what = format!("the `{setting}` of activity {name:?}");
            if !registry.activities.contains_key(name) {
                return Err(Invalid::malformed(what, "is for an activity that is not registered"));
            }
            check_count(&what, Some(count), most)?;
        }
        if let Some((name, (_, per))) =
            self.rates.iter().find(|(_, (_, per))| per.is_zero() || *per > LONGEST_SPAN)
        {
            let problem = format!("needs a span above zero and of at most a year, but has {per:?}");
            return Err(Invalid::malformed(format!("the `rate_limit` of activity {name:?}"), problem));
        }
        check_count("`blocking_threads`", self.blocking_threads, MOST_THREADS)?;
        check_count("`cpu_threads`", self.cpu_threads, MOST_THREADS)?;
        check_count("`min_activities`", Some(self.pressure.least_activities), usize::MAX)?;
        let Pressure { cpu_threshold, memory_threshold, .. } = self.pressure;
        for (what, share) in [("`cpu_threshold`", cpu_threshold), ("`memory_threshold`", memory_threshold)] {
            if let Some(share) = share.filter(|&share| !(share > 0.0 && share < 1.0)) {
                return Err(Invalid::malformed(
                    what,
                    format!("must be a share between 0 and 1, but is {share}"),
                ));
            }
        }
        Ok(())
    }

    /// Makes each activity's own bounds. The tasks that keep the rates run until `dropped`.
    pub(crate) fn limits(&self, registry: &Registry, dropped: &CancellationToken) -> Limits {
        let (mut pools, mut limits) = (BTreeMap::new(), Limits::new());
        for name in registry.activities.keys() {
            let concurrency = self.concurrency.get(name).map(|&most| Slots::new(most));
            let rate = self.rates.get(name).map(|&(most, per)| {
                let (slots, give_back) = Slots::rate(most, per);
                tokio::spawn(dropped.clone().run_until_cancelled_owned(give_back));
                slots
            });
            let pool = (registry.pools.get(name))
                .map(|&pool| pools.entry(pool).or_insert_with(|| Slots::new(self.threads(pool))).clone());
            let bounds: Arc<[_]> = [concurrency, rate, pool].into_iter().flatten().collect();
            if !bounds.is_empty() {
                limits.insert(name.clone(), bounds);
            }
        }
        limits
    }

    fn threads(&self, pool: Pool) -> usize {
        match pool {
            Pool::Blocking => self.blocking_threads.unwrap_or(BLOCKING_THREADS),
            Pool::Cpu => self.cpu_threads.unwrap_or_else(|| available_parallelism().map_or(1, usize::from)),
        }
    }
}

fn check_count(what: &str, count: Option<usize>, most: usize) -> Result<(), Invalid> {
    match count {
        Some(0) => Err(Invalid::malformed(what, "must be at least 1")),
        Some(count) if count > most => {
            Err(Invalid::malformed(what, format!("must be at most {most}, but is {count}")))
        }
        _ => Ok(()),
    }
}
