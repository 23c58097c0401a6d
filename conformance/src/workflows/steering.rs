//! Suspending, resuming, terminating and purging.

use std::time::Duration;

use outlast_client::{Error, Failure, HistoryEvent, Status};
use outlast_core::backend::{Scan, Section};
use outlast_worker::{Activity, Context, Orchestration, Worker};

use super::cast::{GO, JOB, Latch, PARENT, WAIT, WORK, assert_gone, cast, count_events, exists};
use crate::{
    faults::Faults,
    rig::Rig,
    samples::{id, random_text},
    tally::Tally,
};

pub(crate) async fn a_suspended_instance_takes_no_turn(rig: Rig) {
    rig.rule("While suspended, results and events gather, and nothing is scheduled again.");
    const FIVE: Orchestration<(), String> = Orchestration::new("five");
    let five = |ctx: Context, ()| async move {
        Ok(ctx.all((0..5).map(|_| ctx.call(WORK, ()))).await?.concat() + ctx.wait(GO).await?.as_str())
    };
    let latch = Latch::default();
    let _worker = latch.work(rig.worker(), "x").orchestration(FIVE, five).start().unwrap();
    rig.client.start(FIVE.id("one"), ()).await.unwrap();
    latch.started.reaches(5).await;
    rig.client.suspend("one").await.unwrap();
    rig.client.suspend("one").await.unwrap();
    let before = rig.client.history("one").await.unwrap();
    latch.released.add(1);
    rig.client.raise("one", GO, "!".into()).await.unwrap();
    let inbox = || rig.store.backend.scan(Section::Inbox, Scan::new(id("one"), 9));
    rig.until("six messages", || async { (inbox().await.unwrap().len() == 6).then_some(()) }).await;
    rig.status("one", Status::Suspended).await;
    assert_eq!(rig.client.history("one").await.unwrap(), before);
    rig.client.resume("one").await.unwrap();
    assert_eq!(rig.result::<String>("one").await, "xxxxx!");
    assert_eq!(latch.started.get(), 5);
}

pub(crate) async fn terminate_needs_no_worker(rig: Rig) {
    rig.rule("Terminate ends an instance at once, keeps its first output, and tells the parent.");
    let worker = cast(rig.worker()).start().unwrap();
    for child in ["running", "suspended"] {
        rig.client.start(PARENT.id(format!("of-{child}")), child.into()).await.unwrap();
        exists(&rig, child).await;
        rig.status(child, Status::Running).await;
    }
    worker.shutdown().await;
    rig.client.suspend("suspended").await.unwrap();
    rig.client.start(WAIT.id("pending"), String::new()).await.unwrap();
    let output = random_text(9000);
    for id in ["pending", "running", "suspended"] {
        rig.client.raise(id, GO, "too late".into()).await.unwrap();
        assert!(matches!(rig.client.purge(id).await, Err(Error::NotEnded { .. })));
        rig.client.terminate(id).output(&output).await.unwrap();
        rig.client.terminate(id).output("again").await.unwrap();
        let ended = rig.client.get(id).await.unwrap().unwrap();
        assert_eq!((ended.status, ended.output.decode()), (Status::Terminated, Ok(output.clone())));
        assert!(matches!(rig.client.suspend(id).await, Err(Error::Ended { .. })));
    }
    let _worker = cast(rig.worker()).start().unwrap();
    for parent in ["of-running", "of-suspended"] {
        assert_eq!(rig.result::<String>(parent).await, Failure::TERMINATED);
    }
}

pub(crate) async fn a_busy_instance_can_be_steered(rig: Rig) {
    rig.rule("An instance that never rests, or keeps continuing as new, is still suspended and terminated.");
    const TICK: Activity<(), ()> = Activity::new("tick");
    const BUSY: Orchestration<bool, ()> = Orchestration::new("busy");
    const WATCH: Orchestration<bool, String> = Orchestration::new("watch");
    let ticks = Tally::default();
    let tally = ticks.clone();
    let _worker = rig
        .worker()
        .orchestration(BUSY, |ctx: Context, continues| async move {
            loop {
                let (tick, pause) = (ctx.call(TICK, ()), ctx.sleep(Duration::ZERO));
                tick.await?;
                pause.await?;
                if continues {
                    return ctx.continue_as_new(continues).await;
                }
            }
        })
        .orchestration(WATCH, |ctx: Context, continues| async move {
            Ok(ctx.call(BUSY.id(format!("busy-{continues}")), continues).await.unwrap_err().kind().to_owned())
        })
        .activity(TICK, move |_, ()| {
            tally.add(1);
            async { Ok(()) }
        })
        .start()
        .unwrap();
    for continues in [false, true] {
        let (parent, id) = (rig.client.start(WATCH, continues).await.unwrap(), format!("busy-{continues}"));
        exists(&rig, &id).await;
        for _ in 0..3 {
            ticks.reaches(ticks.get() + 2).await;
            rig.client.raise(&id, GO, String::new()).await.unwrap();
            rig.client.suspend(&id).await.unwrap();
            assert_eq!(rig.client.get(&id).await.unwrap().unwrap().status, Status::Suspended);
            rig.client.resume(&id).await.unwrap();
        }
        ticks.reaches(ticks.get() + 2).await;
        rig.client.terminate(&id).await.unwrap();
        assert_eq!(parent.result().await.unwrap(), Failure::TERMINATED);
        rig.status(&id, Status::Terminated).await;
    }
}

pub(crate) async fn a_cascade_passes_through_an_ended_child(rig: Rig) {
    rig.rule("Terminate and purge reach every descendant, and a purge leaves nothing in the store.");
    const ROOT: Orchestration<(), ()> = Orchestration::new("root");
    const MIDDLE: Orchestration<(), ()> = Orchestration::new("middle");
    let worker = cast(rig.worker())
        .orchestration(ROOT, |ctx: Context, ()| async move {
            ctx.call(MIDDLE.id("middle"), ()).await?;
            drop(ctx.call(WORK, ()));
            ctx.sleep(Duration::from_secs(86_400)).await?;
            Ok(())
        })
        .orchestration(MIDDLE, |ctx: Context, ()| async move {
            drop(ctx.call(WAIT.id("leaf"), "x".repeat(9000)));
            Ok(())
        })
        .start()
        .unwrap();
    rig.client.start(ROOT.id("root"), ()).await.unwrap();
    let timers = || count_events(&rig, "root", |event| matches!(event, HistoryEvent::TimerCreated { .. }));
    rig.until("the root to sleep", || async { (timers().await == 1).then_some(()) }).await;
    exists(&rig, "leaf").await;
    worker.shutdown().await;
    rig.client.raise("root", GO, random_text(9000)).await.unwrap();
    rig.client.terminate("root").await.unwrap();
    let refused = rig.client.purge("root").cascade().await;
    assert!(matches!(&refused, Err(Error::NotEnded { id, .. }) if *id == "leaf"), "{refused:?}");
    rig.client.terminate("root").cascade().await.unwrap();
    rig.status("middle", Status::Completed).await;
    rig.status("leaf", Status::Terminated).await;
    assert_eq!(rig.client.purge("root").cascade().await.unwrap(), 3);
    assert_gone(&rig, &["root", "middle", "leaf"]).await;
}

/// Starts "job", and purges it while its activity runs. The last step lets that activity finish.
async fn purge_under_an_activity(rig: &Rig) -> impl Future<Output = ()> {
    let (latch, faults) = (Latch::default(), Faults::new(rig.connect().await));
    let turns = cast(rig.worker()).start().unwrap();
    let worker = latch.work(Worker::builder(faults.clone()).max_activities(1), "stale").start().unwrap();
    rig.client.start(JOB.id("job"), ()).await.unwrap();
    latch.started.reaches(1).await;
    turns.shutdown().await;
    rig.client.terminate("job").await.unwrap();
    assert_eq!(rig.client.purge("job").await.unwrap(), 1);
    async move {
        tokio::join!(biased; worker.shutdown(), async { latch.released.add(1) });
        assert!(faults.refusals.get() > 0, "the late result was not refused");
    }
}

pub(crate) async fn a_result_after_a_purge_recreates_nothing(rig: Rig) {
    rig.rule("The result of an activity whose instance is purged is dropped.");
    purge_under_an_activity(&rig).await.await;
    assert_gone(&rig, &["job"]).await;
}

pub(crate) async fn a_result_after_a_restart_misses_the_new_run(rig: Rig) {
    rig.rule("The result of an activity never reaches a later instance with the same id.");
    let (finish_old, latch) = (purge_under_an_activity(&rig).await, Latch::default());
    let _worker = latch.work(cast(rig.worker()), "fresh").start().unwrap();
    rig.client.start(JOB.id("job"), ()).await.unwrap();
    latch.started.reaches(1).await;
    finish_old.await;
    latch.released.add(1);
    assert_eq!(rig.result::<String>("job").await, "fresh");
}
