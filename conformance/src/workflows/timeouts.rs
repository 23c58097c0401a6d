//! Timeouts of activities, instances and turns, and retries of whole instances.

use std::{
    future::pending,
    sync::{Arc, mpsc},
    time::Duration,
};

use outlast_client::{Error, HistoryEvent, Status};
use outlast_core::backend::{QueueQuery, Scan};
use outlast_worker::{Activity, ActivityContext, Context, Failure, Orchestration, RetryPolicy};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    cast::{ECHO, WAIT, assert_gone, cast},
    diary::{Diary, NOTE, kind},
};
use crate::{rig::Rig, samples::id};

const BRIEF: Duration = Duration::from_millis(50);
const HOUR: Duration = Duration::from_secs(3600);
const THRICE: RetryPolicy = RetryPolicy::attempts(3).backoff(Duration::ZERO, 1.0);

pub(crate) async fn a_hung_attempt_is_retried_under_the_same_key(rig: Rig) {
    rig.rule("An attempt past its timeout, or silent past its heartbeat timeout, fails and is tried again.");
    const HANG: Activity<(), ()> = Activity::new("hang").retry(THRICE);
    const FLOW: Orchestration<(), Vec<String>> = Orchestration::new("flow");
    let runs = Arc::new(Mutex::new(Vec::new()));
    let seen = runs.clone();
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let mut messages = Vec::new();
            for hang in
                [HANG.timeout(BRIEF).heartbeat_timeout(HOUR), HANG.timeout(HOUR).heartbeat_timeout(BRIEF)]
            {
                let failure = ctx.call(hang, ()).await.err().ok_or("it did not fail")?;
                messages.push(format!("{}: {failure}", failure.kind()));
            }
            Ok(messages)
        })
        .activity(HANG, move |ctx: ActivityContext, ()| {
            seen.lock().push((ctx.idempotency_key(), ctx.attempt()));
            pending()
        })
        .start()
        .unwrap();
    assert_eq!(
        rig.run(FLOW, ()).await,
        [
            r#"Timeout: activity "hang" ran past its timeout of 50ms"#,
            r#"Timeout: activity "hang" had no heartbeat for 50ms"#
        ]
    );
    let (keys, attempts): (Vec<_>, Vec<_>) = runs.lock().iter().cloned().unzip();
    assert_eq!(attempts, [1, 2, 3, 1, 2, 3]);
    assert!(
        keys.chunks(3).all(|call| call.iter().all(|key| *key == call[0])) && keys[0] != keys[3],
        "{keys:?}"
    );
}

pub(crate) async fn heartbeats_keep_an_attempt_alive(rig: Rig) {
    rig.rule("Each heartbeat starts the heartbeat timeout afresh.");
    const SILENCE: Duration = Duration::from_secs(2);
    const BEAT: Activity<(), ()> = Activity::new("beat").heartbeat_timeout(SILENCE);
    const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
    let beat = |ctx: ActivityContext, ()| async move {
        let began = tokio::time::Instant::now();
        while began.elapsed() < SILENCE + BRIEF {
            ctx.heartbeat(&()).await?;
            sleep(2 * BRIEF).await;
        }
        Ok(())
    };
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| ctx.call(BEAT, ()))
        .activity(BEAT, beat)
        .start()
        .unwrap();
    rig.run(FLOW, ()).await;
}

pub(crate) async fn a_total_timeout_covers_the_queue_and_the_pauses(rig: Rig) {
    rig.rule("A total timeout ends a call wherever it is, and a call that ends first withdraws it.");
    const FLOW: Orchestration<(), Vec<String>> = Orchestration::new("flow");
    let diary = Diary::default();
    diary.set_broken(&["broken"]);
    let flow = |ctx: Context, ()| async move {
        let calls = [
            ctx.call(NOTE.queue("nobody's").total_timeout(BRIEF), "queued".into()),
            ctx.call(NOTE.retry(THRICE.backoff(HOUR, 1.0)).total_timeout(4 * BRIEF), "broken".into()),
            ctx.call(NOTE.total_timeout(HOUR), "quick".into()),
            ctx.call(NOTE.timeout(Duration::ZERO), "never".into()),
        ];
        Ok(ctx.all_settled(calls).await.into_iter().map(kind).collect())
    };
    let _worker = diary.worker(&rig).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    assert_eq!(rig.result::<Vec<String>>("flow").await, ["Timeout", "Timeout", "Ok", "Invalid"]);

    rig.rule("A worker that comes late does not run a call that has timed out.");
    // The request to cancel is dispatched after the commit that shows the timeout.
    let tasks = || rig.store.backend.tasks(Scan::new(id("flow"), 10));
    let all_cancelled =
        || async { tasks().await.unwrap().iter().all(|task| task.schedule.cancelled).then_some(()) };
    rig.until("the request to cancel", all_cancelled).await;
    let _late = diary.worker(&rig).queue("nobody's").start().unwrap();
    let queues = || rig.store.backend.queues(QueueQuery::all());
    rig.until("the queues to empty", || async { queues().await.unwrap().due.is_empty().then_some(()) }).await;
    assert_eq!(diary.count("queued"), 0);
}

pub(crate) async fn an_instance_fails_at_its_timeout_even_if_it_cannot_run(rig: Rig) {
    rig.rule("An instance fails at its timeout whatever its state, and its parent can catch that.");
    const FLOW: Orchestration<(), String> = Orchestration::new("flow");
    let flow = |ctx: Context, ()| async move {
        Ok(kind(ctx.call(WAIT.id("child").timeout(BRIEF), String::new()).await))
    };
    let _worker = cast(rig.worker()).orchestration(FLOW, flow).start().unwrap();
    let unknown = Orchestration::<(), ()>::new("unknown").id("unknown").timeout(BRIEF);
    match rig.client.start(unknown, ()).await.unwrap().result().await {
        Err(Error::Failed { failure, .. }) => assert_eq!(failure.kind(), Failure::TIMEOUT, "{failure}"),
        other => panic!("{other:?}"),
    }
    assert_eq!(rig.run(FLOW.id("flow"), ()).await, "Timeout");

    rig.rule("An instance that ends in time leaves no timeout behind.");
    assert_eq!(rig.run(ECHO.id("quick").timeout(HOUR), "done".into()).await, "done");
    assert_gone(&rig, &[]).await;
}

pub(crate) async fn a_failed_instance_is_retried_as_a_new_execution(rig: Rig) {
    rig.rule("An instance with a retry policy runs again with its input, and knows its attempt.");
    const FLOW: Orchestration<u32, u32> = Orchestration::new("flow").retry(THRICE.except(&["Fatal"]));
    const PARENT: Orchestration<(), u32> = Orchestration::new("parent");
    let flow = |ctx: Context, lucky| async move {
        match (lucky, ctx.attempt()) {
            (0, _) => Err(Failure::new("Fatal", "no luck")),
            (_, attempt) if attempt == lucky => Ok(attempt),
            (_, attempt) => Err(Failure::new("Early", format!("attempt {attempt}"))),
        }
    };
    let _worker = rig
        .worker()
        .orchestration(FLOW, flow)
        .orchestration(PARENT, |ctx: Context, ()| ctx.call(FLOW, 2))
        .start()
        .unwrap();
    assert_eq!((rig.run(FLOW.id("third"), 3).await, rig.run(PARENT, ()).await), (3, 2));
    let first = rig.client.history("third").execution(0).await.unwrap();
    assert!(
        matches!(&first[..], [.., HistoryEvent::Failed { .. }, HistoryEvent::Retrying { .. }]),
        "{first:?}"
    );
    for (lucky, attempts) in [(4, 3), (0, 1)] {
        let run = rig.client.start(FLOW, lucky).await.unwrap();
        assert_eq!(rig.status(run.id(), Status::Failed).await.terms.attempt(), attempts);
    }
}

pub(crate) async fn code_that_blocks_stalls_only_its_own_instance(rig: Rig) {
    rig.rule("Code that never comes back stalls its instance, others go on, and working code resumes it.");
    const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
    let (_unblock, blocked) = mpsc::channel::<()>();
    let blocked = Arc::new(Mutex::new(blocked));
    let block = move |_, ()| {
        let _ = blocked.lock().recv();
        async { Ok(()) }
    };
    let worker =
        cast(rig.worker()).turn_limit(Duration::from_secs(2)).orchestration(FLOW, block).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    assert_eq!(rig.run(ECHO, "during".into()).await, "during");
    let reason = rig.status("flow", Status::Stalled).await.summary.stall_reason.unwrap();
    assert!(reason.contains("`turn_limit`"), "{reason}");
    assert_eq!(rig.run(ECHO, "after".into()).await, "after");
    worker.shutdown().await;
    let _worker = rig.worker().orchestration(FLOW, |_, ()| async { Ok(()) }).start().unwrap();
    rig.status("flow", Status::Completed).await;
}
