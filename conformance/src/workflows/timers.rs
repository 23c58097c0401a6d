//! Sleeping, and the rows that timers leave.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use outlast_core::{HistoryEvent, TimerOrigin};
use outlast_worker::{Context, Either, Event, Orchestration, Timestamp};

use crate::{rig::Rig, samples::id};

const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
const GO: Event<()> = Event::new("go");
const MONTH: Duration = Duration::from_secs(30 * 86_400);

pub(crate) async fn a_timer_is_never_early_even_after_a_restart(rig: Rig) {
    rig.rule("A timer outlives its worker, and fires once the store's clock has reached it.");
    const NAP: Orchestration<(), i64> = Orchestration::new("nap");
    let deploy = || {
        let nap = |ctx: Context, ()| async move {
            ctx.set_custom_status("asleep")?;
            let due = ctx.now() + Duration::from_millis(700);
            ctx.sleep_until(due).await?;
            assert!(ctx.now() >= due, "the orchestration's clock is behind its timer");
            Ok(due.as_millis())
        };
        rig.worker().orchestration(NAP, nap).start().unwrap()
    };
    let first = deploy();
    rig.client.start(NAP.id("nap"), ()).await.unwrap();
    rig.reached("nap", "asleep").await;
    first.shutdown().await;
    let _second = deploy();
    let due: i64 = rig.result("nap").await;
    assert!(rig.store.now().await >= due, "the timer fired early");
}

pub(crate) async fn a_sleep_of_zero_or_into_the_past_ends(rig: Rig) {
    rig.rule("A timer that is already due fires.");
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let began = ctx.now();
            ctx.sleep(Duration::ZERO).await?;
            ctx.all([0, -1, i64::MIN].map(|at| ctx.sleep_until(Timestamp::from_millis(at)))).await?;
            assert_eq!(ctx.wait(GO.timeout(Duration::ZERO)).await?, None);
            assert!(ctx.now() >= began, "the clock ran backwards");
            Ok(())
        })
        .start()
        .unwrap();
    rig.run(FLOW, ()).await;
}

pub(crate) async fn events_do_not_fire_timers_that_are_years_off(rig: Rig) {
    rig.rule("Timers of any length are stored with their origin, and other news does not fire them.");
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let mut sleeps = Box::pin(ctx.first([MONTH * 1200, Duration::MAX].map(|long| ctx.sleep(long))));
            for round in 0..3 {
                ctx.set_custom_status(&round.to_string())?;
                let woken = ctx.race(&mut sleeps, ctx.wait(GO.timeout(MONTH))).await;
                assert_eq!(woken, Either::Right(Ok(Some(()))));
            }
            Ok(())
        })
        .start()
        .unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    for round in 0..3 {
        rig.reached("flow", &round.to_string()).await;
        rig.client.raise("flow", Event::new("unrelated"), ()).await.unwrap();
        rig.client.raise("flow", GO, ()).await.unwrap();
    }
    rig.result::<()>("flow").await;
    let origins = rig.client.history("flow").await.unwrap().into_iter().filter_map(|event| match event {
        HistoryEvent::TimerCreated { origin: TimerOrigin::Sleep, .. } => Some("sleep".to_owned()),
        HistoryEvent::TimerCreated { origin: TimerOrigin::EventTimeout { name, .. }, .. } => Some(name),
        _ => None,
    });
    assert_eq!(Vec::from_iter(origins), ["sleep", "sleep", "go", "go", "go"]);
    await_rows(&rig, "flow", 0).await;
}

pub(crate) async fn withdrawn_timers_leave_no_rows(rig: Rig) {
    rig.rule("A timer is removed when its wait is satisfied, its future is dropped or its instance ends.");
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            let (_kept, dropped) = (ctx.sleep(MONTH), ctx.sleep(MONTH));
            drop(ctx.sleep(MONTH));
            ctx.wait(GO.timeout(MONTH)).await?;
            drop(dropped);
            ctx.set_custom_status("one left")?;
            ctx.wait(GO).await
        })
        .start()
        .unwrap();
    let rig = &rig;
    let follow = |n| async move {
        let name = &format!("flow-{n}");
        rig.client.start(FLOW.id(name), ()).await.unwrap();
        await_rows(rig, name, 3).await;
        rig.client.raise(name, GO, ()).await.unwrap();
        rig.reached(name, "one left").await;
        await_rows(rig, name, 1).await;
        rig.client.raise(name, GO, ()).await.unwrap();
        rig.result::<()>(name).await;
        await_rows(rig, name, 0).await;
    };
    let instances = if rig.has_roomy_writes() { 1000 } else { 20 };
    stream::iter(0..instances).for_each_concurrent(50, follow).await;
}

async fn await_rows(rig: &Rig, name: &str, rows: usize) {
    rig.until((rows, "rows in the inbox of", name), || async {
        (rig.store.messages(&id(name)).await.len() == rows).then_some(())
    })
    .await;
}
