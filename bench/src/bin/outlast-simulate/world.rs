//! What one run shares: the seeded dice, the true time, the store, and what has been observed.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::RangeInclusive,
    sync::Arc,
    time::Duration,
};

use outlast_client::Client;
use outlast_core::{
    InstanceId, Timestamp,
    backend::{Environment, Wakeups},
};
use outlast_memory::Memory;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::{sync::Notify, time::Instant};

use crate::schedule::Firings;

pub(crate) type Tally = BTreeMap<&'static str, u64>;

/// The run's only source of chance. Clones share it.
#[derive(Clone)]
pub(crate) struct Dice(Arc<Mutex<Pcg64Mcg>>);

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Pcg64Mcg::seed_from_u64(seed))))
    }

    pub(crate) fn roll(&self, range: RangeInclusive<u64>) -> u64 {
        self.0.lock().random_range(range)
    }

    /// True `per_mille` times in a thousand.
    pub(crate) fn chance(&self, per_mille: u64) -> bool {
        per_mille > 0 && self.roll(1..=1000) <= per_mille
    }

    pub(crate) fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.roll(0..=choices.len() as u64 - 1) as usize]
    }

    pub(crate) fn millis(&self, range: RangeInclusive<u64>) -> Duration {
        Duration::from_millis(self.roll(range))
    }
}

/// A machine's clock, on tokio's paused time.
#[derive(Clone)]
pub(crate) struct Clock {
    dice: Dice,
    began: Instant,
    /// Orchestrations read the clock too, and another runtime is current while they run.
    runtime: tokio::runtime::Handle,
    pub(crate) skew: i64,
}

impl Clock {
    fn elapsed(&self) -> Duration {
        let _entered = self.runtime.enter();
        self.began.elapsed()
    }
}

impl Environment for Clock {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(1_800_000_000_000 + self.skew) + self.elapsed()
    }

    fn random(&self) -> u128 {
        self.dice.0.lock().random()
    }
}

/// How often each fault strikes, in calls out of a thousand.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Faults {
    pub(crate) crash: u64,
    pub(crate) lost_reply: u64,
    pub(crate) late: u64,
    pub(crate) freeze: u64,
    pub(crate) outage: u64,
    pub(crate) lost_hint: u64,
    /// The most that a clock is off, in milliseconds.
    pub(crate) skew: u64,
}

pub(crate) struct World {
    pub(crate) dice: Dice,
    /// The store's own clock.
    pub(crate) clock: Clock,
    pub(crate) store: Memory,
    /// A client with no faults between it and the store, for the checks.
    pub(crate) oracle: Client,
    pub(crate) lease: Duration,
    pub(crate) faults: Faults,
    /// Whether the workers begin with code that lacks the patches, and get them one by one.
    pub(crate) has_old_code: bool,
    /// Whether it is the shop's run, in which instances are meant to stall.
    pub(crate) has_wrong_deploys: bool,
    pub(crate) notes: Mutex<Notes>,
    pub(crate) violated: Notify,
}

#[derive(Default)]
pub(crate) struct Notes {
    pub(crate) violation: Option<String>,
    pub(crate) trace: Option<Vec<String>>,
    pub(crate) tally: Tally,
    pub(crate) fingerprint: u64,
    /// How many more faults may strike. The bound lets every run end.
    pub(crate) faults_left: u64,
    pub(crate) outage_until: Option<Instant>,
    /// When the last call that is on its way will have landed.
    pub(crate) late_until: Option<Instant>,
    pub(crate) listeners: BTreeMap<String, Wakeups>,
    pub(crate) touched: BTreeSet<InstanceId>,
    /// The instances whose lease a client or an errand has taken.
    pub(crate) seized: BTreeSet<InstanceId>,
    /// For each idempotency key, the call, and what its orchestration had seen when it made the call.
    pub(crate) calls: BTreeMap<String, (String, u64)>,
    pub(crate) attempts: BTreeSet<(String, u32)>,
    /// The instances that have a retry policy.
    pub(crate) retried: BTreeSet<String>,
    /// The broken calls that work again.
    pub(crate) mended: BTreeSet<String>,
    /// For each saga, its compensations in the order that they first ran.
    pub(crate) undone: BTreeMap<String, Vec<u64>>,
    pub(crate) firings: Firings,
}

impl World {
    pub(crate) fn new(dice: Dice, traced: bool, has_wrong_deploys: bool) -> Arc<Self> {
        let clock = Clock {
            dice: dice.clone(),
            began: Instant::now(),
            runtime: tokio::runtime::Handle::current(),
            skew: 0,
        };
        let store = Memory::with_environment(clock.clone());
        let rate = |rates: &[u64]| dice.pick(rates);
        let mut faults = Faults {
            crash: rate(&[0, 10, 40]),
            lost_reply: rate(&[0, 20, 100]),
            late: rate(&[0, 20, 80]),
            freeze: rate(&[0, 10, 30]),
            outage: rate(&[0, 0, 5]),
            lost_hint: rate(&[0, 200, 1000]),
            skew: rate(&[0, 50, 5000]),
        };
        if dice.chance(50) {
            faults = Faults::default();
        }
        let notes = Notes { trace: traced.then(Vec::new), ..Notes::default() };
        let (oracle, lease) = (Client::new(store.clone()), dice.millis(300..=3000));
        Arc::new(Self {
            has_old_code: faults != Faults::default() && dice.chance(200),
            has_wrong_deploys,
            dice,
            clock,
            store,
            oracle,
            lease,
            faults,
            notes: notes.into(),
            violated: Notify::new(),
        })
    }

    pub(crate) fn log(&self, line: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.notes.lock().trace {
            trace.push(format!("{:>9.3}s {line}", self.clock.elapsed().as_secs_f64()));
        }
    }

    pub(crate) fn count(&self, what: &'static str) {
        *self.notes.lock().tally.entry(what).or_default() += 1;
    }

    /// Ends the run with a violation, unless `holds`.
    pub(crate) fn check(&self, holds: bool, violation: fmt::Arguments<'_>) {
        if !holds {
            self.log(format_args!("VIOLATION: {violation}"));
            self.notes.lock().violation.get_or_insert(violation.to_string());
            self.violated.notify_one();
        }
    }

    /// Whether a fault with this rate strikes `who` now.
    pub(crate) fn strikes(&self, per_mille: u64, who: &str, what: &'static str) -> bool {
        if self.notes.lock().faults_left == 0 || !self.dice.chance(per_mille) {
            return false;
        }
        self.notes.lock().faults_left -= 1;
        self.count(what);
        self.log(format_args!("{who}: fault: {what}"));
        true
    }

    /// Up to three leases.
    pub(crate) fn a_while(&self) -> Duration {
        let lease = self.lease.as_millis() as u64;
        self.dice.millis(1..=self.dice.pick(&[20, lease, 3 * lease]))
    }
}
