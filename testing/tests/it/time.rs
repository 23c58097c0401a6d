//! Skipping time.

use std::{future::pending, time::Duration};

use anyhow::Result;
use outlast_client::{Schedule, Status};
use outlast_testing::Sandbox;
use outlast_worker::{Activity, Context, Event, Failure, Orchestration, Query, RetryPolicy, Timestamp};
use tokio::time::sleep;

use crate::{DAY, HOUR, SECOND};

const NAP: Orchestration<Duration, Timestamp> = Orchestration::new("nap");
const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
const WORK: Activity<u32, ()> = Activity::new("work");

async fn nap(ctx: Context, length: Duration) -> outlast_worker::Result<Timestamp> {
    ctx.sleep(length).await?;
    Ok(ctx.now())
}

async fn check_naps() -> Result<()> {
    let sandbox = Sandbox::builder().orchestration(NAP, nap).start().await?;
    assert_eq!(sandbox.now().to_string(), "2030-01-01T00:00:00Z");
    for length in [Duration::from_millis(1), SECOND, 30 * DAY, 5 * 365 * DAY] {
        let before = sandbox.now();
        assert_eq!(sandbox.run(NAP, length).await?, before + length);
        assert_eq!(sandbox.now(), before + length);
    }
    Ok(())
}

#[tokio::test]
async fn timers_fire_exactly_on_time_in_a_plain_test() -> Result<()> {
    check_naps().await
}

#[tokio::test(start_paused = true)]
async fn timers_fire_exactly_on_time_on_a_clock_that_is_already_paused() -> Result<()> {
    check_naps().await
}

#[tokio::test]
async fn two_sandboxes_in_one_test_draw_the_same_values_and_have_their_own_start_times() -> Result<()> {
    const DRAW: Orchestration<(), (u64, Timestamp)> = Orchestration::new("draw");
    let mut draws = Vec::new();
    for start in [Timestamp::EPOCH + DAY, Timestamp::EPOCH + 20_000 * DAY] {
        let builder =
            Sandbox::builder().orchestration(DRAW, |ctx, ()| async move { Ok((ctx.random(), ctx.now())) });
        let (draw, now) = builder.start_time(start).start().await?.run(DRAW, ()).await?;
        assert_eq!(now, start);
        draws.push(draw);
    }
    assert_eq!(draws[0], draws[1]);
    Ok(())
}

#[tokio::test]
async fn advance_runs_all_that_is_due_at_the_new_time_and_nothing_later() -> Result<()> {
    let flow = |ctx: Context, ()| async move {
        ctx.sleep(DAY).await?;
        ctx.all((0..2000).map(|n| ctx.call(WORK, n))).await.map(drop)
    };
    let sandbox = Sandbox::builder().orchestration(FLOW, flow).fake(WORK, |_| Ok(())).start().await?;
    sandbox.client().start(FLOW.id("a"), ()).await?;
    let status = async || sandbox.client().get("a").await.unwrap().unwrap().status;

    sandbox.advance(Duration::ZERO).await;
    assert_eq!(status().await, Status::Running);
    sandbox.advance(DAY - Duration::from_millis(1)).await;
    assert_eq!(sandbox.calls(), []);
    sandbox.advance(Duration::from_millis(1)).await;
    assert_eq!((sandbox.calls().len(), status().await, sandbox.elapsed()), (2000, Status::Completed, DAY));
    Ok(())
}

#[tokio::test]
async fn an_event_can_be_raised_just_before_or_after_a_timeout() -> Result<()> {
    const ANSWER: Event<u32> = Event::new("answer");
    const ASK: Orchestration<(), Option<u32>> = Orchestration::new("ask");
    let ask = |ctx: Context, ()| async move {
        let answer = ctx.wait(ANSWER.timeout(3 * DAY)).await?;
        ctx.sleep(HOUR).await.map(|()| answer)
    };
    let sandbox = Sandbox::builder().orchestration(ASK, ask).start().await?;
    for (delay, expected) in [(3 * DAY - SECOND, Some(7)), (3 * DAY, None)] {
        let run = sandbox.client().start(ASK, ()).await?;
        sandbox.advance(delay).await;
        sandbox.client().raise(run.id(), ANSWER, 7).await?;
        assert_eq!(sandbox.result(&run).await?, expected);
    }
    Ok(())
}

#[tokio::test]
async fn an_activity_that_runs_for_a_month_keeps_its_lease() -> Result<()> {
    let sandbox = Sandbox::builder()
        .orchestration(FLOW, |ctx, ()| ctx.call(WORK, 1))
        .activity(WORK, |ctx, _| async move {
            sleep(30 * DAY).await;
            ctx.interruption().map_or(Ok(()), |why| Err(why.into()))
        })
        .start()
        .await?;
    sandbox.run(FLOW, ()).await?;
    assert_eq!((sandbox.inputs(WORK)?, sandbox.elapsed()), (vec![1], 30 * DAY));
    Ok(())
}

#[tokio::test]
async fn timeouts_and_the_pauses_between_attempts_are_skipped() -> Result<()> {
    const HUNG: Activity<u32, ()> = WORK.timeout(HOUR).retry(RetryPolicy::attempts(3).backoff(DAY, 2.0));
    let builder = Sandbox::builder().orchestration(FLOW, |ctx, ()| ctx.call(HUNG, 1));
    let sandbox = builder.activity(WORK, |_, _| pending()).start().await?;
    let start = sandbox.now();

    let error = sandbox.run(FLOW, ()).await.unwrap_err();
    assert_eq!(error.failure().map(Failure::kind), Some(Failure::TIMEOUT), "{error}");
    let attempts: Vec<_> = sandbox.calls().iter().map(|call| (call.attempt, call.at.since(start))).collect();
    assert_eq!(attempts, [(1, Duration::ZERO), (2, HOUR + DAY), (3, 2 * HOUR + 3 * DAY)]);
    Ok(())
}

#[tokio::test]
async fn a_loop_that_never_ends_can_be_watched_for_a_year_and_then_cancelled() -> Result<()> {
    const DAILY: Orchestration<u32, ()> = Orchestration::new("daily");
    const ROUND: Query<(), u32> = Query::new("round");
    let daily = |ctx: Context, round: u32| async move {
        ctx.on_query(ROUND, move |()| Ok(round));
        ctx.sleep(DAY).await?;
        ctx.continue_as_new(round + 1).await
    };
    let sandbox = Sandbox::builder().orchestration(DAILY, daily).start().await?;
    let run = sandbox.client().start(DAILY, 0).await?;
    sandbox.advance(365 * DAY).await;
    assert_eq!(sandbox.client().query(run.id(), ROUND, ()).await?, 365);

    sandbox.client().cancel(run.id()).await?;
    assert!(sandbox.result(&run).await.unwrap_err().to_string().ends_with("was cancelled"));
    Ok(())
}

#[tokio::test]
async fn a_schedule_fires_on_the_sandboxs_clock_and_retention_purges_no_run() -> Result<()> {
    let sandbox = Sandbox::builder()
        .register(|worker| worker.retention(Status::Completed, HOUR))
        .orchestration(FLOW, |ctx, ()| ctx.call(WORK, 1))
        .fake(WORK, |_| Ok(()))
        .start()
        .await?;
    let start = sandbox.now();
    sandbox.client().schedules().create("noon", Schedule::cron("0 12 * * *"), FLOW, ()).await?;
    sandbox.advance(3 * DAY).await;

    let times: Vec<_> = sandbox.calls().iter().map(|call| call.at.since(start)).collect();
    assert_eq!(times, [12 * HOUR, 36 * HOUR, 60 * HOUR]);
    assert_eq!(sandbox.client().list().await?.instances.len(), 3);
    Ok(())
}

#[tokio::test]
async fn the_clock_waits_for_blocking_work() -> Result<()> {
    let work = |_, _| async {
        Ok(tokio::task::spawn_blocking(|| std::thread::sleep(Duration::from_millis(20))).await?)
    };
    let builder = Sandbox::builder().orchestration(FLOW, |ctx, ()| ctx.call(WORK.timeout(SECOND), 1));
    let sandbox = builder.activity(WORK, work).start().await?;
    sandbox.run(FLOW, ()).await?;
    assert!(sandbox.elapsed().is_zero());
    Ok(())
}

#[tokio::test]
async fn the_clock_waits_for_an_activity_on_a_thread() {
    const CRUNCH: Activity<u64, u64> = Activity::new("crunch");
    const FLOW: Orchestration<u64, u64> = Orchestration::new("flow");
    let sandbox = Sandbox::builder()
        .register(|worker| {
            worker.memory_threshold(1e-9).cpu_activity(CRUNCH, |_, n| {
                std::thread::sleep(SECOND / 50);
                Ok(n * 2)
            })
        })
        .orchestration(FLOW, |ctx: Context, n| ctx.call(CRUNCH.timeout(SECOND), n));
    assert_eq!(sandbox.start().await.unwrap().run(FLOW, 21).await.unwrap(), 42);
}
