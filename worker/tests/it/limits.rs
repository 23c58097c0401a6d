//! Concurrency and rate limits.

use std::time::Duration;

use outlast_core::{
    InstanceId,
    backend::{Backend, Scan},
};
use outlast_worker::{
    Activity, Context, Orchestration,
    Priority::{High, Low, Normal},
    WorkerBuilder,
};
use tokio::time::{Instant, sleep};

use crate::lab::{A, B, IN_TURN, Lab, SECOND, TOGETHER, calls, local, taking};

#[tokio::test(start_paused = true)]
async fn a_concurrency_limit_binds_only_its_own_name() {
    let six = || calls('a', Normal, 6);
    for limited in [six(), local(six()), [calls('a', High, 3), local(calls('a', Low, 3))].concat()] {
        let lab = Lab::new();
        let _worker = lab.worker().concurrency_limit(A, 2).start().unwrap();
        lab.run(TOGETHER, &[limited, calls('b', Normal, 4)]).await;
        assert_eq!((lab.seconds("a"), lab.seconds("b")), (vec![0, 0, 1, 1, 2, 2], vec![0; 4]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_binds_queued_calls_the_fast_path_and_local_calls() {
    let seven = || taking(1, calls('a', Normal, 7));
    for orchestration in [TOGETHER, IN_TURN] {
        for limited in [seven(), local(seven())] {
            let lab = Lab::new();
            let _worker = lab.worker().rate_limit(A, 3, 10 * SECOND).start().unwrap();
            lab.run(orchestration.clone(), &[taking(1, calls('b', Normal, 4)), limited]).await;
            assert_eq!((lab.seconds("a"), lab.seconds("b")), (vec![0, 0, 0, 10, 10, 10, 20], vec![0; 4]));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_claim_that_comes_back_short_uses_up_no_rate() {
    let lab = Lab::new();
    lab.enqueue(&[calls('a', Normal, 1)]).await;
    let _worker = lab.worker().rate_limit(A, 3, 100 * SECOND).start().unwrap();
    lab.finish().await;
    lab.run(TOGETHER, &[calls('a', Normal, 3)]).await;
    assert_eq!(lab.seconds("a"), [0, 1, 1, 100]);
}

#[tokio::test(start_paused = true)]
async fn what_a_worker_has_no_room_for_stays_queued_for_another() {
    let bounds: [fn(WorkerBuilder) -> WorkerBuilder; 3] = [
        |worker| worker.max_activities(2),
        |worker| worker.concurrency_limit(A, 2),
        |worker| worker.rate_limit(A, 2, 1000 * SECOND),
    ];
    for bound in bounds {
        let lab = Lab::new();
        lab.enqueue(&[taking(100_000, calls('a', Normal, 7))]).await;
        let busy = bound(lab.worker()).start().unwrap();
        sleep(SECOND).await;
        let tasks = lab.store.tasks(Scan::new(InstanceId::new("queued").unwrap(), 10)).await.unwrap();
        assert_eq!(tasks.iter().filter(|task| task.schedule.deliveries > 0).count(), 2);
        let idle = lab.worker().start().unwrap();
        sleep(SECOND).await;
        assert_eq!((busy.snapshot().await.running, idle.snapshot().await.running), (2, 5));
    }
}

#[tokio::test(start_paused = true)]
async fn local_calls_wait_by_priority_and_can_be_cancelled_meanwhile() {
    const FLOW: Orchestration<(), Vec<u64>> = Orchestration::new("flow");
    let flow = |ctx: Context, ()| async move {
        let (began, first) = (ctx.now(), ctx.call(A.local(), 5000));
        ctx.sleep(SECOND).await?;
        let [unwanted, low, high] = [High, Low, High].map(|level| ctx.call(A.local().priority(level), 2000));
        ctx.sleep(SECOND).await?;
        unwanted.cancel();
        assert!(unwanted.await.unwrap_err().is_cancellation());
        let mut ends = vec![ctx.now().since(began).as_secs()];
        for step in [first, high, low] {
            step.await?;
            ends.push(ctx.now().since(began).as_secs());
        }
        Ok(ends)
    };
    let lab = Lab::new();
    let _worker = lab.worker().orchestration(FLOW, flow).concurrency_limit(A, 1).start().unwrap();
    assert_eq!(lab.client.start(FLOW, ()).await.unwrap().result().await.unwrap(), [2, 5, 7, 9]);
    assert_eq!(lab.order(), "aaa");
}

#[tokio::test(start_paused = true)]
async fn a_queued_call_is_cancelled_without_waiting_for_room() {
    const FLOW: Orchestration<(), u64> = Orchestration::new("flow");
    let flow = |ctx: Context, ()| async move {
        ctx.call(A, 0).await?;
        let (began, unwanted) = (ctx.now(), ctx.call(A, 0));
        ctx.sleep(SECOND).await?;
        unwanted.cancel();
        assert!(unwanted.await.unwrap_err().is_cancellation());
        Ok(ctx.now().since(began).as_secs())
    };
    let lab = Lab::new();
    let _worker = lab.worker().orchestration(FLOW, flow).rate_limit(A, 1, 1000 * SECOND).start().unwrap();
    assert_eq!(lab.client.start(FLOW, ()).await.unwrap().result().await.unwrap(), 1);
    assert_eq!(lab.order(), "a");
}

#[tokio::test(start_paused = true)]
async fn local_calls_that_wait_for_room_keep_no_other_instance_from_its_turn() {
    let lab = Lab::new();
    let _worker = lab.worker().max_instances(1).rate_limit(A, 1, 100 * SECOND).start().unwrap();
    lab.client.start(TOGETHER.id("queued"), local(calls('a', Normal, 2))).await.unwrap();
    sleep(5 * SECOND).await;
    lab.run(TOGETHER, &[calls('b', Normal, 1)]).await;
    lab.finish().await;
    assert_eq!(lab.order(), "aba");
    assert!(lab.seconds("b")[0] < 10, "{:?}", lab.seconds("b"));
}

#[tokio::test(start_paused = true)]
async fn the_wait_for_room_counts_against_no_timeout_of_an_attempt() {
    const FLOW: Orchestration<(), Vec<()>> = Orchestration::new("flow");
    const HASTY: Activity<u64, ()> = A.local().timeout(SECOND).heartbeat_timeout(SECOND);
    let flow = |ctx: Context, ()| async move { ctx.all((0..4).map(|_| ctx.call(HASTY, 900))).await };
    let lab = Lab::new();
    let _worker = lab.worker().orchestration(FLOW, flow).concurrency_limit(A, 1).start().unwrap();
    lab.client.start(FLOW, ()).await.unwrap().result().await.unwrap();
    assert_eq!(lab.seconds("a"), [0, 0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_does_not_wait_for_local_calls_that_have_no_room() {
    let lab = Lab::new();
    let worker = lab.worker().rate_limit(A, 1, 1000 * SECOND).start().unwrap();
    lab.client.start(TOGETHER.id("queued"), local(calls('a', Normal, 3))).await.unwrap();
    sleep(5 * SECOND).await;
    let began = Instant::now();
    worker.shutdown().await;
    let _next = lab.worker().start().unwrap();
    lab.finish().await;
    assert!(began.elapsed() < 2 * SECOND, "it took {:?}", began.elapsed());
    assert_eq!(lab.order(), "aaa");
}

#[tokio::test]
async fn a_bad_setting_is_refused_by_its_name() {
    let (lab, unknown) = (Lab::new(), Activity::<(), ()>::new("unknown"));
    let mistakes = [
        (lab.worker().concurrency_limit(A, 0), "`concurrency_limit` of activity \"a\" must be at least 1"),
        (lab.worker().concurrency_limit(unknown, 1), "\"unknown\" is for an activity that is not registered"),
        (lab.worker().rate_limit(B, usize::MAX, SECOND), "`rate_limit` of activity \"b\" must be at most"),
        (lab.worker().rate_limit(B, 1, Duration::ZERO), "needs a span above zero"),
        (lab.worker().rate_limit(B, 1, Duration::MAX), "of at most a year"),
        (lab.worker().cpu_threads(0), "`cpu_threads` must be at least 1"),
        (lab.worker().blocking_threads(5000), "`blocking_threads` must be at most 4096"),
        (lab.worker().min_activities(0), "`min_activities` must be at least 1"),
        (lab.worker().cpu_threshold(80.0), "`cpu_threshold` must be a share between 0 and 1, but is 80"),
        (lab.worker().memory_threshold(f64::NAN), "`memory_threshold` must be a share"),
        (lab.worker().cpu_activity(A, |_, _| Ok(())), "activity \"a\" is registered twice"),
    ];
    for (worker, expected) in mistakes {
        let error = worker.start().unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
