//! Code that would not replay fails in its first test.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use anyhow::Result;
use outlast_testing::{Error, Replayer, Sandbox};
use outlast_worker::{Activity, Context, Event, Orchestration};
use tokio::{sync::Semaphore, time};

use crate::{HOUR, SECOND};

const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
const BALANCE: Activity<u32, u32> = Activity::new("balance");
const GO: Event<()> = Event::new("go");

async fn sandbox<F>(flow: impl Fn(Context) -> F + Send + Sync + 'static) -> Result<Sandbox, Error>
where
    F: Future<Output = outlast_worker::Result<()>> + Send,
{
    Sandbox::builder().orchestration(FLOW, move |ctx, ()| flow(ctx)).fake(BALANCE, Ok).start().await
}

async fn assert_stalls<F>(part: &str, flow: impl Fn(Context) -> F + Send + Sync + 'static)
where
    F: Future<Output = outlast_worker::Result<()>> + Send,
{
    let error = sandbox(flow).await.unwrap().run(FLOW, ()).await.unwrap_err();
    assert!(matches!(&error, Error::Stalled { reason, .. } if reason.contains(part)), "{error}");
}

fn users() -> impl Iterator<Item = u32> {
    HashMap::<u32, ()>::from_iter((0..12).map(|user| (user, ()))).into_keys()
}

#[tokio::test]
async fn a_loop_over_a_hash_map_stalls() {
    assert_stalls("changed its input at `$`", |ctx| async move {
        for user in users() {
            ctx.call(BALANCE, user).await?;
        }
        Ok(())
    })
    .await;
    let at_once =
        |ctx: Context| async move { ctx.all(users().map(|user| ctx.call(BALANCE, user))).await.map(drop) };
    assert_stalls("changed its input at `$`", at_once).await;
}

#[tokio::test]
async fn a_difference_at_the_end_of_a_long_history_stalls() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    assert_stalls("(step 301)", |ctx| async move {
        for _ in 0..300 {
            ctx.sleep(SECOND).await?;
        }
        ctx.call(BALANCE, RUNS.fetch_add(1, Relaxed)).await.map(drop)
    })
    .await;
}

#[tokio::test]
async fn replays_take_linear_time_and_are_no_calls() -> Result<()> {
    static ROUNDS: AtomicU32 = AtomicU32::new(0);
    const PARENT: Orchestration<(), ()> = Orchestration::new("parent");
    let flow = |ctx: Context, ()| async move {
        for user in 0..1000 {
            ROUNDS.fetch_add(1, Relaxed);
            ctx.call(BALANCE, user).await?;
        }
        Ok(())
    };
    let builder = Sandbox::builder().orchestration(PARENT, |ctx, ()| ctx.call(FLOW, ()));
    let sandbox = builder.orchestration(FLOW, flow).fake(BALANCE, Ok).start().await?;
    sandbox.run(PARENT, ()).await?;
    assert_eq!((sandbox.inputs(BALANCE)?.len(), sandbox.inputs(FLOW)?.len()), (1000, 1));
    assert!((2000..=7100).contains(&ROUNDS.load(Relaxed)), "{ROUNDS:?}");
    Ok(())
}

#[tokio::test]
async fn tokios_timers_and_tasks_stall_beside_a_step_too() {
    const FOREIGN: &str = "foreign future";
    assert_stalls(FOREIGN, |ctx| async move { time::timeout(HOUR, ctx.wait(GO)).await? }).await;
    assert_stalls(FOREIGN, |ctx| async move {
        ctx.race(ctx.wait(GO), time::sleep(HOUR)).await;
        Ok(())
    })
    .await;
    assert_stalls(FOREIGN, |ctx| async move {
        ctx.all([ctx.wait(GO), ctx.wait(GO)].map(|wait| async { time::timeout(HOUR, wait).await? }))
            .await
            .map(drop)
    })
    .await;
    assert_stalls(FOREIGN, |ctx| async move {
        drop(tokio::spawn(async {}));
        ctx.wait(GO).await
    })
    .await;
}

#[tokio::test]
async fn a_semaphore_between_branches_and_a_task_of_a_side_effect_are_not_foreign() -> Result<()> {
    let spawned = Arc::new(Semaphore::new(0));
    let signal = spawned.clone();
    let sandbox = sandbox(move |ctx| {
        let signal = signal.clone();
        async move {
            ctx.side_effect(|| drop(tokio::spawn(async move { signal.add_permits(1) })))?;
            let (ctx, turn) = (&ctx, &Semaphore::new(1));
            let branches = (0..3).map(|user| async move {
                let _permit = turn.acquire().await?;
                ctx.call(BALANCE, user).await
            });
            ctx.all(branches).await.map(drop)
        }
    })
    .await?;
    sandbox.run(FLOW, ()).await?;
    assert_eq!((sandbox.inputs(BALANCE)?, spawned.available_permits()), (vec![0, 1, 2], 1));
    Ok(())
}

#[tokio::test]
async fn a_side_effect_that_json_cannot_hold_stalls() {
    assert_stalls("at `$[0]`", |ctx| async move { ctx.side_effect(|| [f64::NAN]).map(drop) }).await;
}

#[tokio::test]
async fn a_saved_history_keeps_an_acceptance() -> Result<()> {
    let flow = |ctx: Context, user| async move {
        ctx.call(BALANCE, user).await?;
        ctx.wait(GO).await
    };
    let sandbox = sandbox(move |ctx| flow(ctx, 1)).await?;
    let run = sandbox.client().start(FLOW, ()).await?;
    sandbox.advance(SECOND).await;
    let changed = Replayer::new(|worker| worker.orchestration(FLOW, move |ctx, ()| flow(ctx, 2)))?;
    let error = changed.replay(&sandbox.client().history(run.id()).save().await?).unwrap_err().to_string();
    assert!(error.contains("at event 2") && error.contains("has 1, and the code now gives 2"), "{error}");
    sandbox.client().accept_inputs(run.id()).await?;
    Ok(changed.replay(&sandbox.client().history(run.id()).save().await?)?)
}
