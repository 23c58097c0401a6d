//! A service that honours idempotency keys, and that a case can make fail or wait.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use outlast_client::{Error, Hazard, HistoryEvent, StepRef};
use outlast_worker::{Activity, ActivityContext, Context, Failure, Result, Step, WorkerBuilder};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::rig::Rig;

/// Does what its input says, once for each key, and returns that input.
pub(super) const DO: Activity<String, String> = Activity::new("do");

pub(super) fn act(ctx: &Context, what: &str) -> Step<Result<String>> {
    ctx.call(DO, what.to_owned())
}

#[derive(Clone, Default)]
pub(super) struct Bank {
    books: Arc<Mutex<Books>>,
    held: watch::Sender<BTreeSet<&'static str>>,
}

#[derive(Default)]
struct Books {
    /// Each run, as it began, with its key.
    runs: Vec<(String, String)>,
    /// Each effect, in order, with its key.
    effects: Vec<(String, String)>,
    /// How many more runs of each input fail, and whether for good.
    failing: BTreeMap<String, (usize, bool)>,
}

impl Bank {
    /// A worker that runs [`DO`], and keeps no instance warm, so that each hold begins with a replay.
    pub(super) fn worker(&self, rig: &Rig) -> WorkerBuilder {
        let bank = self.clone();
        rig.wide_worker().cached_instances(0).activity(DO, move |ctx, what| bank.clone().run(ctx, what))
    }

    async fn run(self, ctx: ActivityContext, what: String) -> Result<String> {
        let entry = (what.clone(), ctx.idempotency_key());
        self.books.lock().runs.push(entry.clone());
        let is_free = |held: &BTreeSet<&str>| !held.iter().any(|prefix| what.starts_with(prefix));
        self.held.subscribe().wait_for(is_free).await.expect("the bank is a sender");
        let mut books = self.books.lock();
        if let Some((left @ 1.., is_permanent)) = books.failing.get_mut(&what) {
            *left -= 1;
            let failure = Failure::new("Down", what);
            return Err(if *is_permanent { failure.permanent() } else { failure });
        }
        if !books.effects.iter().any(|(_, key)| *key == entry.1) {
            books.effects.push(entry);
        }
        Ok(what)
    }

    /// Makes the next `times` runs with this input fail.
    pub(super) fn fail(&self, what: &str, times: usize) {
        self.books.lock().failing.insert(what.to_owned(), (times, false));
    }

    /// The same, in a way that no retry policy tries again.
    pub(super) fn refuse(&self, what: &str, times: usize) {
        self.books.lock().failing.insert(what.to_owned(), (times, true));
    }

    /// Makes the runs whose input starts with this wait, deaf to interruptions, until they are released.
    pub(super) fn hold(&self, prefix: &'static str) {
        self.held.send_modify(|held| _ = held.insert(prefix));
    }

    pub(super) fn release(&self, prefix: &str) {
        self.held.send_modify(|held| _ = held.remove(prefix));
    }

    pub(super) fn effects(&self) -> Vec<String> {
        self.books.lock().effects.iter().map(|(what, _)| what.clone()).collect()
    }

    /// The key of each run whose input starts with this.
    pub(super) fn keys(&self, prefix: &str) -> Vec<String> {
        let books = self.books.lock();
        books.runs.iter().filter(|(what, _)| what.starts_with(prefix)).map(|(_, key)| key.clone()).collect()
    }

    pub(super) fn runs(&self, prefix: &str) -> usize {
        self.keys(prefix).len()
    }

    pub(super) async fn begins(&self, rig: &Rig, prefix: &str) {
        rig.until(prefix, || async { (self.runs(prefix) > 0).then_some(()) }).await;
    }
}

pub(super) fn names(steps: &[StepRef]) -> Vec<(u32, &str)> {
    steps.iter().map(|step| (step.step, step.name.as_str())).collect()
}

/// The hazard for which a call was refused.
pub(super) fn hazard<T: std::fmt::Debug>(outcome: Result<T, Error>) -> Hazard {
    match outcome {
        Err(Error::Unsafe { hazard, .. }) => hazard,
        other => panic!("expected a refusal, and got {other:?}"),
    }
}

/// Waits until an instance's history has `count` such events.
pub(super) async fn recorded(rig: &Rig, id: &str, count: usize, is_it: impl Fn(&HistoryEvent) -> bool) {
    rig.until(("events in the history", id, count), || async {
        let history = rig.client.history(id).await.ok()?;
        (history.iter().filter(|event| is_it(event)).count() >= count).then_some(())
    })
    .await;
}

pub(super) fn is_failure(event: &HistoryEvent) -> bool {
    matches!(event, HistoryEvent::ActivityFailed { .. })
}

pub(super) fn is_result(event: &HistoryEvent) -> bool {
    matches!(event, HistoryEvent::ActivityCompleted { .. })
}
