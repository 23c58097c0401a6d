//! What workers take, what it costs, and how they meet shutdowns and outages.

use std::time::Duration;

use outlast_client::{Client, HistoryEvent, IfExists, Status};
use outlast_core::backend::{Scan, Section};
use outlast_worker::{Activity, Context, Orchestration, Worker, WorkerBuilder};

use super::cast::{ECHO, GO, JOB, Latch, WORK, assert_gone, cast, count_events};
use crate::{
    faults::{Faults, Link},
    rig::Rig,
    samples::{LONG, id, random_text},
};

/// Runs [`WORK`] this many times at once.
const FAN: Orchestration<usize, usize> = Orchestration::new("fan");

fn fan(worker: WorkerBuilder) -> WorkerBuilder {
    worker.orchestration(FAN, |ctx: Context, width| async move {
        Ok(ctx.all((0..width).map(|_| ctx.call(WORK, ()))).await?.len())
    })
}

pub(crate) async fn work_that_nobody_knows_waits_and_blocks_nothing(rig: Rig) {
    rig.rule("A worker takes only the names that it knows, and the rest waits for one that does.");
    rig.client.start(FAN.id("fan"), 3).await.unwrap();
    rig.client.start(JOB.id("job"), ()).await.unwrap();
    let _first = cast(rig.worker()).max_instances(1).max_activities(1).start().unwrap();
    rig.status("job", Status::Running).await;
    assert_eq!(rig.run(ECHO, "free".into()).await, "free");
    let _second = rig.worker().activity(WORK, |_, ()| async { Ok("done".into()) }).start().unwrap();
    assert_eq!(rig.result::<String>("job").await, "done");
    rig.status("fan", Status::Pending).await;
    let _third = fan(rig.worker()).start().unwrap();
    assert_eq!(rig.result::<usize>("fan").await, 3);
}

pub(crate) async fn no_more_activities_run_than_allowed(rig: Rig) {
    rig.rule("A worker fills its activity slots and no more, and turns go on while they are full.");
    let latch = Latch::default();
    let _worker = latch.work(fan(cast(rig.worker())), "").max_activities(3).start().unwrap();
    rig.client.start(FAN.id("fan"), 12).await.unwrap();
    latch.started.reaches(3).await;
    assert_eq!(rig.run(ECHO, "free".into()).await, "free");
    assert_eq!(latch.started.get(), 3);
    latch.released.add(1);
    assert_eq!(rig.result::<usize>("fan").await, 12);
    assert_eq!(latch.started.get(), 12);
}

pub(crate) async fn a_shutdown_hands_work_back_uncounted(rig: Rig) {
    rig.rule("What a shutdown cuts short is free at once, and was no delivery.");
    let latch = Latch::default();
    let worker = || latch.work(cast(rig.worker()), "done").lease(LONG).max_deliveries(1);
    rig.client.start(JOB.id("job"), ()).await.unwrap();
    for round in 1..=3 {
        let worker = worker().shutdown_grace(Duration::ZERO).start().unwrap();
        rig.until("the activity to start", || async { (latch.started.get() == round).then_some(()) }).await;
        worker.shutdown().await;
    }
    let graceful = worker().shutdown_grace(LONG).start().unwrap();
    latch.started.reaches(4).await;
    tokio::join!(biased; graceful.shutdown(), async { latch.released.add(1) });
    let _turns = cast(rig.worker()).start().unwrap();
    assert_eq!(rig.result::<String>("job").await, "done");
}

pub(crate) async fn an_outage_is_waited_out(rig: Rig) {
    rig.rule("Workers and clients wait for a store that is away, and no finished work runs again.");
    let (latch, faults) = (Latch::default(), Faults::new(rig.connect().await));
    let _worker = latch.work(cast(Worker::builder(faults.clone())), "done").lease(LONG).start().unwrap();
    let client = Client::new(faults.clone()).patience(LONG);
    client.start(JOB.id("job"), ()).await.unwrap();
    latch.started.reaches(1).await;
    faults.set(Link::Down);
    latch.released.add(1);
    let (late, ()) = tokio::join!(client.start(ECHO, "late".into()), async {
        faults.failures.reaches(10).await;
        faults.set(Link::Up);
    });
    assert_eq!(late.unwrap().result().await.unwrap(), "late");
    assert_eq!(rig.result::<String>("job").await, "done");
    assert_eq!(latch.started.get(), 1);
}

pub(crate) async fn a_write_whose_reply_is_lost_counts_once(rig: Rig) {
    rig.rule("Starts, events, commands and turns that are sent again after a lost reply take effect once.");
    const FLOW: Orchestration<String, String> = Orchestration::new("flow");
    let flow = |ctx: Context, mut text: String| async move {
        for _ in 0..2 {
            text += &ctx.wait(GO).await?;
            text += &ctx.call(WORK, ()).await?;
        }
        ctx.call(ECHO.id("child"), text).await
    };
    let (latch, [near, far]) =
        (Latch::default(), [rig.connect().await, rig.connect().await].map(Faults::new));
    near.set(Link::Lossy);
    far.set(Link::Lossy);
    latch.released.add(1);
    let (client, large) = (Client::new(near), random_text(5000));
    client.start(FLOW.id("flow"), large.clone()).await.unwrap();
    let run = client.start(FLOW.id("flow"), "new".into()).if_exists(IfExists::Replace).await.unwrap();
    client.suspend("flow").await.unwrap();
    client.raise("flow", GO, "a".into()).await.unwrap();
    client.resume("flow").await.unwrap();
    client.raise("flow", GO, large.clone()).await.unwrap();
    let worker =
        latch.work(cast(Worker::builder(far.clone())), "-").orchestration(FLOW, flow).start().unwrap();
    assert_eq!(run.result().await.unwrap(), format!("newa-{large}-"));
    worker.shutdown().await;
    assert!(far.failures.get() > 0);
    assert_eq!(latch.started.get(), 2);
    assert_eq!(count_events(&rig, "flow", |event| matches!(event, HistoryEvent::Suspended { .. })).await, 1);
    assert_eq!(client.purge("flow").cascade().await.unwrap(), 2);
    assert_gone(&rig, &["flow", "child"]).await;
}

pub(crate) async fn five_steps_cost_eight_writes(rig: Rig) {
    rig.rule("At the store's own limits, a start, a claim and each turn cost one write.");
    const STEP: Activity<(), ()> = Activity::new("step");
    const FIVE: Orchestration<(), ()> = Orchestration::new("five");
    let count_writes = async || {
        let faults = Faults::new(rig.store.backend.clone());
        let run = Client::new(faults.clone()).start(FIVE, ()).await.unwrap();
        let worker = Worker::builder(faults.clone())
            .orchestration(FIVE, |ctx: Context, ()| async move {
                for _ in 0..5 {
                    ctx.call(STEP, ()).await?;
                }
                Ok(())
            })
            .activity(STEP, |_, ()| async { Ok(()) })
            .start()
            .unwrap();
        run.result().await.unwrap();
        worker.shutdown().await;
        faults.writes.get()
    };
    // A hub's first worker also enrols its names.
    let (first, later) = (count_writes().await, count_writes().await);
    assert!(first <= 9 && later <= 8, "it took {first} writes, and then {later}");
}

pub(crate) async fn history_reads_grow_with_the_fan_out_and_no_faster(rig: Rig) {
    rig.rule("A worker does not read the history again for each batch of results.");
    let faults = Faults::new(rig.connect().await);
    let worker = fan(Worker::builder(faults.clone())).activity(WORK, |_, ()| async { Ok(String::new()) });
    let _worker = worker.max_activities(16).start().unwrap();
    for width in [250, 1000] {
        let before = faults.pages_read.get();
        let name = format!("fan-{width}");
        assert_eq!(rig.run(FAN.id(&name), width).await, width);
        let read = faults.pages_read.get() - before;
        let all = Scan::new(id(name), 4 * width).keys_only();
        let pages = rig.store.backend.scan(Section::Pages, all).await.unwrap().len();
        assert!(read <= 3 * pages, "a fan-out of {width} wrote {pages} pages and read {read}");
    }
}
