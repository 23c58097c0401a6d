//! Counts the starts and ends of a worker's activities, and tells the user's observers.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use outlast_core::{Failure, engine::panic_text};

use super::{ActivityContext, attempt::Attempt};

/// Hears when each run of an activity starts and ends in a worker, local ones included.
///
/// It is called on the runtime, in the activity's way, so it must be quick. A panic in it is logged, and changes
/// nothing else.
pub trait Observer: Send + Sync + 'static {
    /// The run has its room, and starts now.
    fn started(&self, _activity: &ActivityContext) {}

    /// The run is over, after `took`. It is called once for each start, before the outcome is recorded.
    fn ended(&self, _activity: &ActivityContext, _outcome: Outcome<'_>, _took: Duration) {}
}

/// How a run of an activity ended.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Outcome<'a> {
    /// It returned a result.
    Completed,
    /// It failed, panicked or timed out.
    Failed(&'a Failure),
    /// It stopped because its caller cancelled it.
    Cancelled,
    /// It has no outcome, because the worker stopped or lost its lease. It may run again.
    Interrupted,
}

pub(crate) struct Watchers {
    observers: Vec<Box<dyn Observer>>,
    running: AtomicUsize,
    done: AtomicU64,
    failed: AtomicU64,
}

impl Watchers {
    pub(crate) fn new(observers: Vec<Box<dyn Observer>>) -> Self {
        Self { observers, running: 0.into(), done: 0.into(), failed: 0.into() }
    }

    /// How many runs are under way, how many are done, and how many of those failed.
    pub(crate) fn counts(&self) -> (usize, u64, u64) {
        let failed = self.failed.load(SeqCst);
        let done = self.done.load(SeqCst);
        (self.running.load(SeqCst), done, failed)
    }

    pub(super) fn started(&self, attempt: &Arc<Attempt>) {
        self.running.fetch_add(1, SeqCst);
        self.tell(attempt, |observer, activity| observer.started(activity));
    }

    pub(super) fn ended(&self, attempt: &Arc<Attempt>, outcome: Outcome<'_>, took: Duration) {
        self.running.fetch_sub(1, SeqCst);
        if !matches!(outcome, Outcome::Interrupted) {
            self.done.fetch_add(1, SeqCst);
        }
        if matches!(outcome, Outcome::Failed(_)) {
            self.failed.fetch_add(1, SeqCst);
        }
        self.tell(attempt, |observer, activity| observer.ended(activity, outcome, took));
    }

    fn tell(&self, attempt: &Arc<Attempt>, news: impl Fn(&dyn Observer, &ActivityContext)) {
        for observer in &self.observers {
            let activity = ActivityContext(attempt.clone());
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| news(&**observer, &activity))) {
                tracing::error!(activity = attempt.name, "an observer panicked: {}", panic_text(&*panic));
            }
        }
    }
}
