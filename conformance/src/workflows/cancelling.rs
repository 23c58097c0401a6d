//! Graceful cancellation of instances, children and activities, and sagas.

use std::time::Duration;

use outlast_client::{Error, Status, Timestamp};
use outlast_worker::{Context, Orchestration, RetryPolicy};

use super::{
    cast::{ECHO, GO, WAIT, cast},
    diary::{Diary, NOTE, kind, note},
};
use crate::rig::Rig;

const HOUR: Duration = Duration::from_secs(3600);
const FLOW: Orchestration<(), String> = Orchestration::new("flow");

pub(crate) async fn a_cancelled_instance_stops_its_steps_and_cleans_up(rig: Rig) {
    rig.rule("A cancellation reaches every step that the code holds, and shielded steps still run.");
    let diary = Diary::default();
    let flow = |ctx: Context, ()| async move {
        let (sleep, wait, cancelled) = (ctx.sleep(HOUR), ctx.wait(GO), ctx.cancelled());
        let (activity, child) = (
            ctx.call(NOTE.retry(RetryPolicy::attempts(9)), "hang".into()),
            ctx.call(WAIT.id("child"), String::new()),
        );
        let shielded = ctx.shielded().wait(GO);
        cancelled.await;
        let kinds = [kind(sleep.await), kind(wait.await), kind(activity.await), kind(child.await)];
        assert!(kinds == ["Cancelled"; 4] && ctx.is_cancelled(), "{kinds:?}");
        note(&ctx.shielded(), "clean up").await?;
        note(&ctx.shielded(), &shielded.await?).await?;
        note(&ctx, "too late").await
    };
    let _worker = cast(diary.worker(&rig)).orchestration(FLOW, flow).start().unwrap();
    let run = rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    diary.gets(&rig, "hang").await;
    for _ in 0..2 {
        rig.client.cancel("flow").await.unwrap();
    }
    rig.client.raise("flow", GO, "heard".into()).await.unwrap();
    rig.status("flow", Status::Cancelled).await;
    assert!(matches!(run.result().await, Err(Error::Cancelled { .. })));
    assert_eq!(diary.entries(), ["hang", "hang: Cancelled", "clean up", "heard"]);
    let cancelled = || async {
        Some(rig.client.list().status(Status::Cancelled).await.unwrap().instances.len())
            .filter(|&count| count == 2)
    };
    rig.until("both to be listed as cancelled", cancelled).await;
    rig.client.cancel("flow").await.unwrap();
    assert!(matches!(rig.client.cancel("nobody").await, Err(Error::NotFound { .. })));
}

pub(crate) async fn one_step_can_be_cancelled_on_any_worker(rig: Rig) {
    rig.rule(
        "A cancelled activity learns of it where it runs, and one that is queued or pausing never starts.",
    );
    let diary = Diary::default();
    diary.set_broken(&["broken"]);
    let flow = |ctx: Context, ()| async move {
        let pausing = ctx.call(NOTE.retry(RetryPolicy::attempts(2).backoff(HOUR, 1.0)), "broken".into());
        let (running, unborn) = (
            ctx.call(NOTE.queue("far"), "hang".into()),
            ctx.call(ECHO.start_at(ctx.now() + HOUR), String::new()),
        );
        ctx.wait(GO).await?;
        let queued = ctx.call(NOTE.queue("later"), "queued".into());
        let steps = [pausing, running, unborn, queued];
        steps.iter().for_each(|step| step.cancel());
        ctx.sleep(Duration::ZERO).await?;
        ctx.set_custom_status("cancelled")?;
        let kinds: Vec<_> = ctx.all_settled(steps).await.into_iter().map(kind).collect();
        note(&ctx, &kinds.join(" ")).await
    };
    let _worker = cast(diary.worker(&rig)).orchestration(FLOW, flow).start().unwrap();
    let _far = diary.worker(&rig).queue("far").lease(Duration::from_secs(6)).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    diary.gets(&rig, "hang").await;
    let pauses = || async {
        rig.client
            .history("flow")
            .await
            .unwrap()
            .into_iter()
            .find(|event| matches!(event, outlast_client::HistoryEvent::TimerCreated { .. }))
    };
    rig.until("the pause", pauses).await;
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    rig.reached("flow", "cancelled").await;
    let _later = diary.worker(&rig).queue("later").start().unwrap();
    assert_eq!(rig.result::<String>("flow").await, "Cancelled Cancelled Cancelled Cancelled");
    assert_eq!((diary.count("broken"), diary.count("queued")), (1, 0));
}

pub(crate) async fn a_cancellation_from_another_instance_outlasts_continue_as_new(rig: Rig) {
    rig.rule("One instance can cancel another, which stays cancelled in its next execution and may end as it likes.");
    const STUBBORN: Orchestration<bool, bool> = Orchestration::new("stubborn");
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            ctx.cancel("nobody").and(ctx.cancel("stubborn")).map(|()| String::new())
        })
        .orchestration(STUBBORN, |ctx: Context, is_second| async move {
            if is_second {
                return Ok(ctx.is_cancelled());
            }
            ctx.cancelled().await;
            ctx.continue_as_new(true).drop_events().await
        })
        .start()
        .unwrap();
    rig.client.start(STUBBORN.id("stubborn"), false).await.unwrap();
    rig.status("stubborn", Status::Running).await;
    rig.run(FLOW, ()).await;
    assert!(rig.result::<bool>("stubborn").await);
}

pub(crate) async fn an_instance_that_has_not_begun_is_cancelled_without_a_worker(rig: Rig) {
    rig.rule("Cancelling a pending instance ends it at once.");
    rig.client.start(ECHO.id("later").start_at(Timestamp::now() + HOUR), String::new()).await.unwrap();
    rig.client.cancel("later").await.unwrap();
    assert_eq!(rig.client.get("later").await.unwrap().unwrap().status, Status::Cancelled);
}

pub(crate) async fn a_saga_is_undone_in_reverse_on_failure_or_cancellation(rig: Rig) {
    rig.rule(
        "Compensations run once each and the last first, past one that fails, also in a cancelled instance.",
    );
    const TRIP: Orchestration<String, ()> = Orchestration::new("trip");
    let diary = Diary::default();
    diary.set_broken(&["car", "undo hotel"]);
    let trip = |ctx: Context, last: String| async move {
        let saga = ctx.saga();
        saga.run(async {
            for part in ["flight", "hotel", &last] {
                saga.undo_with(
                    NOTE.retry(RetryPolicy::attempts(1)),
                    format!("undo {}", note(&ctx, part).await?),
                );
            }
            Ok(())
        })
        .await
    };
    let _worker = diary.worker(&rig).orchestration(TRIP, trip).start().unwrap();
    rig.client.start(TRIP.id("failed"), "car".into()).await.unwrap();
    let failure = rig.status("failed", Status::Failed).await.failure.unwrap();
    assert_eq!(
        failure.to_string(),
        r#"a saga still owes "note" (step 4): car: a compensation failed too: undo hotel"#
    );
    assert_eq!(diary.entries(), ["flight", "hotel", "car", "undo hotel", "undo flight"]);

    diary.set_broken(&[]);
    rig.client.start(TRIP.id("cancelled"), "hang".into()).await.unwrap();
    diary.gets(&rig, "hang").await;
    rig.client.cancel("cancelled").await.unwrap();
    rig.status("cancelled", Status::Cancelled).await;
    assert_eq!(diary.entries()[8..], ["hang: Cancelled", "undo hotel", "undo flight"]);
}
