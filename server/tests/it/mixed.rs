//! Rust and a guest in one hub.

use std::time::Duration;

use outlast_client::{Event, Status};
use outlast_server::proto::{history_event::Kind, *};
use outlast_worker::{Activity, Context, Failure, Orchestration, Result, RetryPolicy};

use crate::{rig::*, worker::*};

const DOUBLE: Activity<u32, u32> = Activity::new("double");
const FOREIGN: Activity<u32, u32> = Activity::new("foreign");
const RUSTS: Orchestration<u32, String> = Orchestration::new("rusts");
const GO: Event<()> = Event::new("go");
const HEARTBEAT: &str = "outlast.v1.Activities/Heartbeat";

/// A Rust worker that is known to have enrolled its names.
async fn rust<F>(
    rig: &Rig,
    code: impl Fn(Context, u32) -> F + Send + Sync + 'static,
) -> outlast_worker::Worker
where
    F: Future<Output = Result<String>> + Send,
{
    let probe = Orchestration::<(), ()>::new("probe");
    let worker = outlast_worker::Worker::builder(rig.store.clone())
        .lease(Duration::from_secs(600))
        .orchestration(RUSTS, code)
        .orchestration(probe.clone(), |_, ()| async { Ok(()) })
        .activity(DOUBLE, |_, n| async move { Ok(n * 2) });
    let worker = worker.start().unwrap();
    soon(rig.client.start(probe, ()).await.unwrap().result()).await.unwrap();
    worker
}

async fn beat(rig: &Rig, task: &Task, progress: Option<&str>) -> HeartbeatResponse {
    let (instance_id, progress) = (task.response().instance_id, progress.map(str::to_owned));
    let request =
        HeartbeatRequest { instance_id, task_id: task.request.task_id, progress, ..Default::default() };
    rig.caller.call(HEARTBEAT, request).await.unwrap()
}

#[tokio::test]
async fn each_language_calls_the_others_activities_and_children() {
    let rig = Rig::new().await;
    let _rust = rust(&rig, |ctx, n| async move {
        let n = ctx.call(FOREIGN, n).await?;
        let failure = ctx.call(FOREIGN, n).await.unwrap_err();
        let child: u32 = ctx.call(Orchestration::new("guests"), n).await?;
        Ok(format!("{child} {} {:?}", failure.kind(), failure.stack_trace()))
    })
    .await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "guests").await;
    rig.caller.answer(&worker.turn().await, [(1, call("double", "4"))]).await;
    let turn = worker.turn().await;
    assert_eq!(turn.result(), (1, "8".to_owned()));
    rig.caller.answer(&turn, [(2, child("b", "rusts", "8"))]).await;
    rig.caller.finish(&worker.task().await, "9").await;
    rig.caller
        .fail(
            &worker.task().await,
            TaskFailureDetails { stack_trace: Some("here".to_owned()), ..error("no") },
        )
        .await;
    rig.caller.answer(&worker.turn().await, [(1, complete("10"))]).await;
    let [Kind::SubOrchestrationInstanceCompleted(done)] = &worker.turn().await.news()[..] else { panic!() };
    assert_eq!(done.result.as_deref(), Some(r#""10 Oops Some(\"here\")""#));
}

#[tokio::test]
async fn a_worker_with_no_filter_leaves_rusts_work_alone_even_while_rust_is_down() {
    let rig = Rig::new().await;
    rust(&rig, |_, _| async { Ok(String::new()) }).await.shutdown().await;
    let mut worker = rig.caller.worker(8).await;
    rig.client.start(RUSTS.id("a"), 1).await.unwrap();
    rig.start("b", "guests").await;
    let turn = worker.turn().await;
    assert_eq!(turn.request.instance_id, "b");
    rig.caller.answer(&turn, [(1, call("double", "1")), (2, call("foreign", "1"))]).await;
    assert_eq!(worker.task().await.request.name, "foreign");
    let _rust = rust(&rig, |_, _| async { Ok("mine".to_owned()) }).await;
    assert_eq!(rig.ended("a").await.output.text(), Some("\"mine\""));
    assert_eq!(worker.turn().await.result(), (1, "2".to_owned()));
}

#[tokio::test]
async fn a_name_that_is_taken_over_goes_to_guests_but_what_rust_began_only_stalls() {
    let rig = Rig::with(|sidecar| sidecar.take_over("rusts")).await;
    let rust = rust(&rig, |ctx, _| async move { ctx.wait(GO).await.map(|()| String::new()) }).await;
    rig.client.start(RUSTS.id("begun"), 1).await.unwrap();
    rig.reaches("begun", Status::Running).await;
    rust.shutdown().await;
    let mut worker = rig.caller.worker(8).await;
    rig.caller.raise("begun", "go").await;
    assert!(
        rig.reaches("begun", Status::Stalled).await.stall_reason.as_ref().unwrap().contains("Rust began")
    );
    rig.start("new", "rusts").await;
    assert_eq!(worker.turn().await.request.instance_id, "new");
}

#[tokio::test]
async fn a_heartbeat_keeps_progress_for_the_next_attempt_and_learns_of_a_termination() {
    let rig = Rig::new().await;
    let _rust = rust(&rig, |ctx, n| async move {
        ctx.call(FOREIGN.retry(RetryPolicy::attempts(2)), n).await.map(|n| n.to_string())
    })
    .await;
    let (twin, mut worker) = (rig.twin().await, rig.caller.worker(8).await);
    rig.client.start(RUSTS.id("a"), 1).await.unwrap();
    let first = worker.task().await;
    assert!(!beat(&twin, &first, Some("50")).await.stop);
    rig.caller.fail(&first, error("no")).await;
    let second = worker.task().await;
    assert_eq!(
        beat(&rig, &second, None).await,
        HeartbeatResponse { stop: false, progress: Some("50".to_owned()) }
    );
    assert!(beat(&rig, &first, None).await.stop);
    rig.client.terminate("a").await.unwrap();
    assert!(beat(&rig, &second, None).await.stop);
}

#[tokio::test]
async fn a_heartbeat_learns_that_the_activity_is_cancelled() {
    let rig = Rig::new().await;
    let _rust = rust(&rig, |ctx, n| async move {
        let step = ctx.call(FOREIGN, n);
        ctx.wait(GO).await?;
        step.cancel();
        ctx.wait(GO).await.map(|()| String::new())
    })
    .await;
    let mut worker = rig.caller.worker(8).await;
    rig.client.start(RUSTS.id("a"), 1).await.unwrap();
    let task = worker.task().await;
    assert!(!beat(&rig, &task, None).await.stop);
    rig.client.raise("a", GO, ()).await.unwrap();
    until(async || beat(&rig, &task, None).await.stop.then_some(())).await;
}

#[tokio::test]
async fn rusts_timeouts_bind_a_guests_activity() {
    let rig = Rig::new().await;
    let _rust = rust(&rig, |ctx, n| async move {
        let limit = Duration::from_millis(200);
        let (slow, silent) =
            (ctx.call(FOREIGN.timeout(limit), n), ctx.call(FOREIGN.heartbeat_timeout(limit), n));
        Ok(format!("{} {}", slow.await.unwrap_err().kind(), silent.await.unwrap_err().kind()))
    })
    .await;
    let _worker = rig.caller.worker(8).await;
    let result = soon(rig.client.start(RUSTS, 1).await.unwrap().result()).await.unwrap();
    assert_eq!(result, [Failure::TIMEOUT; 2].join(" "));
}
