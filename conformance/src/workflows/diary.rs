//! An activity that notes each of its runs, and that a case can make fail or hang.

use std::sync::Arc;

use outlast_worker::{Activity, ActivityContext, Context, Failure, Result, Step, WorkerBuilder};
use parking_lot::Mutex;

use crate::rig::Rig;

/// Returns its input. If that starts with `hang`, it waits for an interruption, notes that too, and fails.
pub(super) const NOTE: Activity<String, String> = Activity::new("note");

pub(super) fn note(ctx: &Context, text: &str) -> Step<Result<String>> {
    ctx.call(NOTE, text.to_owned())
}

pub(super) fn kind<T>(outcome: Result<T>) -> String {
    outcome.map_or_else(|failure| failure.kind().to_owned(), |_| "Ok".to_owned())
}

#[derive(Clone, Default)]
pub(super) struct Diary {
    entries: Arc<Mutex<Vec<String>>>,
    broken: Arc<Mutex<Vec<&'static str>>>,
}

impl Diary {
    /// A worker that runs [`NOTE`], and keeps no instance warm, so that each hold begins with a replay.
    pub(super) fn worker(&self, rig: &Rig) -> WorkerBuilder {
        let diary = self.clone();
        rig.worker().cached_instances(0).activity(NOTE, move |ctx, text| diary.clone().run(ctx, text))
    }

    async fn run(self, ctx: ActivityContext, text: String) -> Result<String> {
        self.entries.lock().push(text.clone());
        if text.starts_with("hang") {
            let why = ctx.interrupted().await;
            self.entries.lock().push(format!("{text}: {why:?}"));
            return Err(why.into());
        }
        if self.broken.lock().contains(&text.as_str()) { Err(Failure::new("Broken", text)) } else { Ok(text) }
    }

    /// Makes the runs with these inputs fail, and no others.
    pub(super) fn set_broken(&self, inputs: &[&'static str]) {
        *self.broken.lock() = inputs.to_vec();
    }

    pub(super) fn entries(&self) -> Vec<String> {
        self.entries.lock().clone()
    }

    pub(super) fn count(&self, entry: &str) -> usize {
        self.entries.lock().iter().filter(|own| *own == entry).count()
    }

    pub(super) async fn gets(&self, rig: &Rig, entry: &str) {
        rig.until(entry, || async { (self.count(entry) > 0).then_some(()) }).await;
    }
}
