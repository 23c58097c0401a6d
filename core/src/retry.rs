//! When to try a failed step again.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::{Failure, Invalid, limits};

/// When to try a failed activity or instance again. The pauses are durable timers.
///
/// ```
/// # use std::time::Duration;
/// # use outlast_core::RetryPolicy;
/// const PATIENT: RetryPolicy = RetryPolicy::attempts(5)
///     .backoff(Duration::from_secs(1), 2.0)
///     .max_delay(Duration::from_secs(30))
///     .total_time(Duration::from_secs(600))
///     .except(&["Declined"]);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct RetryPolicy {
    attempts: u32,
    first_delay: Duration,
    factor: f64,
    max_delay: Option<Duration>,
    total_time: Option<Duration>,
    except: &'static [&'static str],
    pub(crate) keys: Option<Keys>,
}

/// Which idempotency keys the steps of an instance get when it runs again from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum Keys {
    /// The effects of the last attempt stand. Each step gets the key that it had, unless its input differs or a
    /// saga has undone it.
    #[n(0)]
    Same,
    /// They have all been undone. Every step gets a new key.
    #[n(1)]
    New,
}

impl RetryPolicy {
    /// Up to this many attempts, the first included. The pause starts at one second and doubles.
    pub const fn attempts(attempts: u32) -> Self {
        let first_delay = Duration::from_secs(1);
        Self {
            attempts,
            first_delay,
            factor: 2.0,
            max_delay: None,
            total_time: None,
            except: &[],
            keys: None,
        }
    }

    /// Pauses for `first_delay` after the first failure, and `factor` times as long after each further one.
    pub const fn backoff(mut self, first_delay: Duration, factor: f64) -> Self {
        (self.first_delay, self.factor) = (first_delay, factor);
        self
    }

    /// Caps each pause. The default cap is a hundred times the first delay.
    pub const fn max_delay(mut self, max_delay: Duration) -> Self {
        self.max_delay = Some(max_delay);
        self
    }

    /// Starts no attempt later than this after the first was scheduled.
    pub const fn total_time(mut self, total_time: Duration) -> Self {
        self.total_time = Some(total_time);
        self
    }

    /// Gives up at once on failures of these [kinds](Failure::kind), as on [permanent](Failure::permanent) ones.
    pub const fn except(mut self, kinds: &'static [&'static str]) -> Self {
        self.except = kinds;
        self
    }

    /// For the retry of a whole instance, says which idempotency keys its steps get. Without this they get the same
    /// ones, but the retry stalls if steps outside a saga ran after a failure, since those may be refunds.
    pub const fn keys(mut self, keys: Keys) -> Self {
        self.keys = Some(keys);
        self
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        if self.attempts == 0 {
            return Err(Invalid::malformed("the retry policy's `attempts`", "must be at least 1"));
        }
        if !(self.factor.is_finite() && self.factor >= 1.0) {
            let problem = format!("must be at least 1, but is {}", self.factor);
            return Err(Invalid::malformed("the retry policy's back-off `factor`", problem));
        }
        let excepted = self.except.iter().map(|kind| kind.len() + 1).sum();
        limits::at_most("the retry policy's `except`", excepted, 1 << 10, "bytes")
    }

    /// The pause after attempt number `attempt` has failed, or `None` to give up.
    pub(crate) fn delay(&self, attempt: u32, failure: &Failure, elapsed: Duration) -> Option<Duration> {
        if attempt >= self.attempts || failure.is_permanent() || self.except.contains(&failure.kind()) {
            return None;
        }
        let cap = self.max_delay.unwrap_or(self.first_delay.saturating_mul(100));
        // Squaring by hand, because `powi` may round differently on the machine that replays.
        let (mut growth, mut base, mut exponent) = (1.0, self.factor, attempt.saturating_sub(1));
        while exponent > 0 {
            growth *= if exponent % 2 == 1 { base } else { 1.0 };
            (base, exponent) = (base * base, exponent / 2);
        }
        let delay = Duration::try_from_secs_f64(self.first_delay.as_secs_f64() * f64::min(growth, f64::MAX));
        let delay = delay.map_or(cap, |delay| delay.min(cap));
        self.total_time.is_none_or(|total| elapsed.saturating_add(delay) <= total).then_some(delay)
    }
}

/// The policy of an instance that a client started, which has no parent's code to keep it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct StoredPolicy {
    #[n(0)]
    attempts: u32,
    #[n(1)]
    first_delay: Duration,
    #[n(2)]
    factor_bits: u64,
    #[n(3)]
    except: Vec<String>,
    #[n(4)]
    max_delay: Option<Duration>,
    #[n(5)]
    total_time: Option<Duration>,
    #[n(6)]
    pub(crate) keys: Option<Keys>,
}

impl StoredPolicy {
    pub(crate) fn new(policy: RetryPolicy) -> Self {
        let RetryPolicy { attempts, first_delay, factor, max_delay, total_time, except, keys } = policy;
        let except = except.iter().map(ToString::to_string).collect();
        Self { attempts, first_delay, factor_bits: factor.to_bits(), except, max_delay, total_time, keys }
    }

    /// See [`RetryPolicy::delay`].
    pub(crate) fn delay(&self, attempt: u32, failure: &Failure, elapsed: Duration) -> Option<Duration> {
        let Self { attempts, first_delay, max_delay, total_time, .. } = *self;
        let factor = f64::from_bits(self.factor_bits);
        let policy =
            RetryPolicy { attempts, first_delay, factor, max_delay, total_time, except: &[], keys: None };
        policy
            .delay(attempt, failure, elapsed)
            .filter(|_| !self.except.iter().any(|kind| kind == failure.kind()))
    }
}
