//! The small workflows that the cases on clients and workers share.

use outlast_client::HistoryEvent;
use outlast_core::backend::{QueueQuery, Scan, Section};
use outlast_worker::{Activity, Context, Event, Orchestration, WorkerBuilder};

use crate::{rig::Rig, samples::id, tally::Tally};

/// Returns its input.
pub(super) const ECHO: Orchestration<String, String> = Orchestration::new("echo");
/// Returns its input, followed by what [`GO`] carries.
pub(super) const WAIT: Orchestration<String, String> = Orchestration::new("wait");
/// Runs [`WAIT`] under the id given, and returns its result or the kind of its failure.
pub(super) const PARENT: Orchestration<String, String> = Orchestration::new("parent");
/// Runs [`WORK`], and returns its result or the kind of its failure.
pub(super) const JOB: Orchestration<(), String> = Orchestration::new("job");
/// Each case brings its own.
pub(super) const WORK: Activity<(), String> = Activity::new("work");
pub(super) const GO: Event<String> = Event::new("go");

pub(super) fn cast(worker: WorkerBuilder) -> WorkerBuilder {
    worker
        .orchestration(ECHO, |_, text| async move { Ok(text) })
        .orchestration(WAIT, |ctx: Context, text| async move { Ok(text + ctx.wait(GO).await?.as_str()) })
        .orchestration(PARENT, |ctx: Context, child| async move {
            Ok(ctx.call(WAIT.id(child), String::new()).await.unwrap_or_else(|failure| failure.kind().into()))
        })
        .orchestration(JOB, |ctx: Context, ()| async move {
            Ok(ctx.call(WORK, ()).await.unwrap_or_else(|failure| failure.kind().into()))
        })
}

/// Makes [`WORK`] wait to be released.
#[derive(Clone, Default)]
pub(super) struct Latch {
    pub(super) started: Tally,
    pub(super) released: Tally,
}

impl Latch {
    pub(super) fn work(&self, worker: WorkerBuilder, result: &'static str) -> WorkerBuilder {
        let latch = self.clone();
        worker.activity(WORK, move |_, ()| {
            let latch = latch.clone();
            async move {
                latch.started.add(1);
                latch.released.reaches(1).await;
                Ok(result.to_owned())
            }
        })
    }
}

pub(super) async fn count_events(rig: &Rig, id: &str, is_it: impl Fn(&HistoryEvent) -> bool) -> usize {
    rig.client.history(id).await.unwrap().iter().filter(|event| is_it(event)).count()
}

/// Waits for a child to be created.
pub(super) async fn exists(rig: &Rig, id: &str) {
    rig.until(id, || async { rig.client.get(id).await.unwrap() }).await;
}

/// Checks that the store has nothing of these instances, and no queued work at all.
pub(super) async fn assert_gone(rig: &Rig, ids: &[&str]) {
    let store = &rig.store.backend;
    for id in ids.iter().map(id) {
        let scan = Scan::new(id.clone(), 5).keys_only();
        assert_eq!(store.instance(&id).await.unwrap(), None);
        assert_eq!(store.scan(Section::Pages, scan.clone()).await.unwrap(), [], "pages of {id}");
        assert_eq!(store.scan(Section::Inbox, scan.clone()).await.unwrap(), [], "messages of {id}");
        assert_eq!(store.tasks(scan).await.unwrap(), [], "tasks of {id}");
    }
    let emptied = || async { store.queues(QueueQuery::all()).await.unwrap().due.is_empty().then_some(()) };
    rig.until("the queues to empty", emptied).await;
}
