//! Trying failed steps again.

use std::{sync::Arc, time::Duration};

use outlast_client::Status;
use outlast_core::{HistoryEvent, TimerOrigin, Timestamp};
use outlast_worker::{Activity, Context, Failure, Orchestration, RetryPolicy};
use parking_lot::Mutex;

use crate::rig::Rig;

const FLOW: Orchestration<(), u32> = Orchestration::new("flow");
const FLAKY: Activity<(), u32> = Activity::new("flaky");
const QUICK: RetryPolicy = RetryPolicy::attempts(5).backoff(Duration::from_millis(10), 2.0);

/// Runs an activity that always fails, and gives the last attempt's number and the pauses in milliseconds.
async fn exhaust(rig: &Rig, id: &str, policy: RetryPolicy, is_permanent: bool) -> (u32, Vec<u128>) {
    let worker = rig
        .worker()
        .orchestration(FLOW, move |ctx: Context, ()| ctx.call(FLAKY.retry(policy), ()))
        .activity(FLAKY, move |ctx, ()| async move {
            let failure = Failure::new("Busy", ctx.attempt().to_string());
            Err(if is_permanent { failure.permanent() } else { failure })
        })
        .start()
        .unwrap();
    rig.client.start(FLOW.id(id), ()).await.unwrap();
    let failure = rig.status(id, Status::Failed).await.failure.unwrap();
    worker.shutdown().await;
    let (mut now, mut failed, mut pauses) = (Timestamp::default(), 0, Vec::new());
    for event in rig.client.history(id).await.unwrap() {
        match event {
            HistoryEvent::TurnStarted { at, .. } => now = at,
            HistoryEvent::ActivityFailed { step, .. } => failed = step,
            HistoryEvent::TimerCreated { fire_at, origin, .. } => {
                assert!(matches!(origin, TimerOrigin::Retry { step, .. } if step == failed), "{origin:?}");
                pauses.push(fire_at.since(now).as_millis());
            }
            _ => {}
        }
    }
    (failure.message().parse().unwrap(), pauses)
}

pub(crate) async fn pauses_grow_to_the_cap_until_the_attempts_run_out(rig: Rig) {
    rig.rule("Each pause is a timer that names the failed step, and the last failure is the one given.");
    let policy = QUICK.max_delay(Duration::from_millis(50));
    assert_eq!(exhaust(&rig, "capped", policy, false).await, (5, vec![10, 20, 40, 50]));
}

pub(crate) async fn no_attempt_is_planned_past_the_total_time(rig: Rig) {
    rig.rule("A policy gives up when the next pause would end past its total time.");
    let policy = QUICK.backoff(Duration::from_millis(10), 1e6).max_delay(Duration::MAX);
    let policy = policy.total_time(Duration::from_secs(3600));
    assert_eq!(exhaust(&rig, "timed", policy, false).await, (2, vec![10]));
}

pub(crate) async fn permanent_and_excepted_failures_are_final(rig: Rig) {
    rig.rule("A failure that is not worth retrying is not retried.");
    assert_eq!(exhaust(&rig, "permanent", QUICK, true).await, (1, vec![]));
    assert_eq!(exhaust(&rig, "excepted", QUICK.except(&["Other", "Busy"]), false).await, (1, vec![]));
    assert_eq!(exhaust(&rig, "not excepted", QUICK.except(&["Other"]), false).await.0, 5);
}

pub(crate) async fn a_child_is_retried_under_a_generated_or_a_chosen_id(rig: Rig) {
    rig.rule("A failed child is started again, under the same id.");
    const CHILD: Orchestration<(), u32> = Orchestration::new("child").retry(QUICK);
    let ids = Arc::new(Mutex::new(Vec::new()));
    let seen = ids.clone();
    let _worker = rig
        .worker()
        .cached_instances(0)
        .orchestration(FLOW, |ctx: Context, ()| async move {
            Ok(ctx.call(CHILD, ()).await? + ctx.call(CHILD.id("chosen"), ()).await?)
        })
        .orchestration(CHILD, |ctx: Context, ()| ctx.call(FLAKY, ()))
        .activity(FLAKY, move |ctx, ()| {
            seen.lock().push(ctx.instance_id().to_string());
            let runs = seen.lock().len() as u32;
            async move { if runs.is_multiple_of(3) { Ok(runs) } else { Err("not yet".into()) } }
        })
        .start()
        .unwrap();
    assert_eq!(rig.run(FLOW, ()).await, 3 + 6);
    let ids = ids.lock();
    assert!(ids[..3] == [ids[0].as_str(); 3] && ids[0] != "chosen" && ids[3..] == ["chosen"; 3], "{ids:?}");
}
