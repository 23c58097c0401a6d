//! Terminating and purging by filter, and retention.

use std::{sync::Arc, time::Duration};

use outlast_client::{Client, Error, Failure, List, Progress, Schedule, Status, Timestamp};
use outlast_worker::{Context, Orchestration, Worker};
use parking_lot::Mutex;

use super::{
    cast::{ECHO, GO, WAIT, assert_gone, cast, exists},
    interference::Skewed,
};
use crate::{mortal::Mortal, rig::Rig};

const HOUR: Duration = Duration::from_secs(3600);

/// A connection whose clock is this many hours slow, so that what it does is already old.
async fn hours_ago(rig: &Rig, hours: i64) -> Skewed {
    Skewed(rig.connect().await, -hours * 3_600_000)
}

/// Waits until the listing, which may lag, has exactly this many.
async fn listed(rig: &Rig, list: &List, count: usize) {
    let look = || async { (list.clone().await.unwrap().instances.len() == count).then_some(()) };
    rig.until((count, list), look).await;
}

async fn status(rig: &Rig, id: &str) -> Option<Status> {
    rig.client.get(id).await.unwrap().map(|instance| instance.status)
}

async fn purged(rig: &Rig, id: &str) {
    rig.until(("the purge of", id), || async { status(rig, id).await.is_none().then_some(()) }).await;
}

pub(crate) async fn a_filter_terminates_and_purges_only_what_it_finds(rig: Rig) {
    rig.rule("A dry run counts what the real one then ends or removes, and neither touches anything else.");
    let (client, doomed) = (&rig.client, ["a", "b", "c", "d", "e"]);
    for id in doomed {
        client.start(WAIT.id(id).tag("batch", "1"), String::new()).await.unwrap();
    }
    client.start(WAIT.id("other").tag("batch", "2"), String::new()).await.unwrap();
    client.cancel("e").await.unwrap();
    let batch = client.list().tag("batch", "1");
    listed(&rig, &batch.clone().status(Status::Pending), 4).await;
    listed(&rig, &batch.clone().status(Status::Cancelled), 1).await;
    assert_eq!(batch.clone().purge_all().dry_run().await.unwrap().count, 1);
    assert_eq!(batch.clone().terminate_all().dry_run().await.unwrap().count, 4);
    assert_eq!(
        [status(&rig, "a").await, status(&rig, "e").await],
        [Status::Pending, Status::Cancelled].map(Some)
    );

    let counts = Arc::new(Mutex::new(Vec::new()));
    let seen = counts.clone();
    let ending =
        batch.clone().page_size(3).terminate_all().on_progress(move |so_far| seen.lock().push(so_far.count));
    assert_eq!(ending.await.unwrap().count, 4);
    assert_eq!(*counts.lock(), [3, 4]);
    // Each page of a listing lags by itself, so the wait is for the very pages that the purge will read.
    let purging = || batch.clone().page_size(2).purge_all();
    rig.until("five", || async { (purging().dry_run().await.unwrap().count == 5).then_some(()) }).await;
    assert_eq!(purging().await.unwrap().count, 5);
    assert_eq!(client.list().purge_all().await.unwrap(), Progress::default());
    assert_eq!(status(&rig, "other").await, Some(Status::Pending));

    rig.rule("A status that the verb cannot apply to, or a bad concurrency, is refused by name.");
    for (field, refused) in [
        ("`status`", client.list().status(Status::Running).purge_all()),
        ("`status`", client.list().status(Status::Failed).terminate_all()),
        ("`concurrency`", client.list().terminate_all().concurrency(0)),
    ] {
        assert!(
            matches!(refused.await, Err(Error::Invalid(it)) if it.to_string().contains(field)),
            "{field}"
        );
    }
    client.terminate("other").await.unwrap();
    client.purge("other").await.unwrap();
    assert_gone(&rig, &doomed).await;
}

pub(crate) async fn work_by_filter_resumes_after_a_crash(rig: Rig) {
    rig.rule("A purge by filter that is cut short is finished by another call, from its last token.");
    let ids = ["a", "b", "c", "d", "e"];
    for id in ids {
        rig.client.start(WAIT.id(id), String::new()).await.unwrap();
        rig.client.terminate(id).await.unwrap();
    }
    listed(&rig, &rig.client.list().status(Status::Terminated), 5).await;
    // Each of these takes one write, so it dies half way through the second page.
    let (mortal, last) =
        (Mortal::new(rig.store.backend.clone(), 3), Arc::new(Mutex::new(Progress::default())));
    let seen = last.clone();
    let purging = Client::new(mortal.clone()).list().page_size(2).purge_all().concurrency(1);
    assert!(
        mortal
            .dies_during(purging.on_progress(move |so_far| *seen.lock() = so_far.clone()).into_future())
            .await
    );
    let last = last.lock().clone();
    assert!(last.count == 2 && last.next.is_some(), "{last:?}");
    assert_eq!(rig.client.list().after(last.next).purge_all().await.unwrap().count, 2);
    assert_gone(&rig, &ids).await;
}

pub(crate) async fn retention_goes_by_status_and_age(rig: Rig) {
    rig.rule(
        "Retention purges what ended with its status longer ago than its age, on any number of workers.",
    );
    let (old, older) = (Client::new(hours_ago(&rig, 2).await), Client::new(hours_ago(&rig, 4).await));
    // Each is created four hours ago, and those that are due come last in the listing.
    let fates = [
        ("due", &old, Status::Terminated),
        ("overdue", &older, Status::Cancelled),
        ("within-its-own-age", &old, Status::Cancelled),
        ("ended-lately", &rig.client, Status::Terminated),
        ("open", &old, Status::Pending),
    ];
    for (id, ender, fate) in fates {
        older.start(WAIT.id(id), String::new()).await.unwrap();
        match fate {
            Status::Terminated => ender.terminate(id).await.unwrap(),
            Status::Cancelled => ender.cancel(id).await.unwrap(),
            _ => {}
        }
    }
    listed(&rig, &rig.client.list().ended_from(Timestamp::EPOCH), 4).await;
    let mut workers = Vec::new();
    for _ in 0..2 {
        let worker = Worker::builder(rig.connect().await).retention(Status::Terminated, HOUR);
        workers.push(worker.retention(Status::Cancelled, HOUR * 3).start().unwrap());
    }
    purged(&rig, "due").await;
    purged(&rig, "overdue").await;
    // One of them may not have looked yet, and would take what the next worker is to find.
    for worker in workers {
        worker.shutdown().await;
    }

    rig.rule("A worker whose clock is ahead of the store's purges nothing early.");
    older.start(WAIT.id("last"), String::new()).await.unwrap();
    older.terminate("last").await.unwrap();
    listed(&rig, &rig.client.list().status(Status::Terminated).id_prefix("last"), 1).await;
    let _fast =
        Worker::builder(hours_ago(&rig, -9).await).retention(Status::Terminated, HOUR).start().unwrap();
    purged(&rig, "last").await;
    for (id, _, fate) in &fates[2..] {
        assert_eq!(status(&rig, id).await, Some(*fate), "{id}");
    }

    rig.rule("A retention that could break a promise is refused.");
    for (status, age, field) in [(Status::Running, HOUR, "status"), (Status::Failed, HOUR / 61, "age")] {
        assert!(rig.worker().retention(status, age).start().unwrap_err().to_string().contains(field));
    }
}

pub(crate) async fn retention_spares_a_child_until_its_parent_is_done(rig: Rig) {
    rig.rule("A child is kept while the execution that started it runs or could be rewound, and no longer.");
    const KEEPER: Orchestration<String, ()> = Orchestration::new("keeper");
    let keeper = |ctx: Context, then: String| async move {
        if !then.is_empty() {
            let _ = ctx.call(ECHO.id(format!("of-{then}")).queue("nobody"), String::new()).await;
        }
        ctx.set_custom_status(if then == "continue" { "" } else { "done" })?;
        match then.as_str() {
            "complete" => Ok(()),
            "fail" => Err(Failure::new("Broke", "it may be rewound")),
            "continue" => ctx.continue_as_new("").await,
            _ => ctx.wait(GO).await.map(drop),
        }
    };
    let old = Client::new(hours_ago(&rig, 2).await);
    let worker =
        cast(Worker::builder(hours_ago(&rig, 3).await)).orchestration(KEEPER, keeper).start().unwrap();
    // Those that are due are the oldest, and so come last in the listing.
    let schedule = Schedule::every(HOUR).paused();
    rig.client.schedules().create("daily", schedule, ECHO.queue("nobody"), String::new()).await.unwrap();
    let run = rig.client.schedules().trigger("daily").await.unwrap();
    exists(&rig, &run).await;
    old.terminate(&run).await.unwrap();
    for then in ["complete", "continue", "fail", "wait"] {
        rig.client.start(KEEPER.id(then), then.into()).await.unwrap();
        exists(&rig, &format!("of-{then}")).await;
        old.terminate(format!("of-{then}")).await.unwrap();
        rig.reached(then, "done").await;
    }
    worker.shutdown().await;
    listed(&rig, &rig.client.list().status(Status::Terminated), 5).await;

    let retaining = || rig.worker().retention(Status::Terminated, HOUR).start().unwrap();
    let _worker = retaining();
    for id in [run.as_str(), "of-complete", "of-continue"] {
        purged(&rig, id).await;
    }
    assert_eq!([status(&rig, "of-fail").await, status(&rig, "of-wait").await], [Some(Status::Terminated); 2]);
    rig.client.purge("fail").await.unwrap();
    let _worker = retaining();
    purged(&rig, "of-fail").await;
    assert_eq!(status(&rig, "of-wait").await, Some(Status::Terminated));
}
