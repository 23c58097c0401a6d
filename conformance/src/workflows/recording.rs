//! Side effects and patches, which are found out once and recorded.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use outlast_client::{HistoryEvent, Status};
use outlast_worker::{Context, Orchestration, Result};

use super::{
    cast::{GO, count_events},
    diary::{Diary, note},
};
use crate::rig::Rig;

pub(crate) async fn a_side_effect_is_recorded_once_and_a_mutable_one_when_it_changes(rig: Rig) {
    rig.rule("A replay gets the recorded values of side effects, and runs none of them.");
    const FLOW: Orchestration<(), Vec<u32>> = Orchestration::new("flow");
    let counter = Arc::new(AtomicU32::new(0));
    let deploy = || {
        let counter = counter.clone();
        let flow = move |ctx: Context, ()| {
            let counter = counter.clone();
            async move {
                let mut values = vec![ctx.side_effect(|| counter.fetch_add(1, SeqCst))?];
                for _ in 0..5 {
                    values.push(ctx.mutable_side_effect("half", || counter.fetch_add(1, SeqCst) / 2)?);
                }
                ctx.set_custom_status("waiting")?;
                ctx.wait(GO).await?;
                values.push(ctx.mutable_side_effect("half", || 2)?);
                Ok(values)
            }
        };
        rig.worker().orchestration(FLOW, flow).start().unwrap()
    };
    let first = deploy();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.reached("flow", "waiting").await;
    first.shutdown().await;
    let _second = deploy();
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    assert_eq!(rig.result::<Vec<u32>>("flow").await, [0, 0, 1, 1, 2, 2, 2]);
    assert_eq!(counter.load(SeqCst), 6);
    assert_eq!(
        count_events(&rig, "flow", |event| matches!(event, HistoryEvent::ValueChanged { .. })).await,
        3
    );
}

const FLOW: Orchestration<(), String> = Orchestration::new("flow");

/// Takes the step that `choose` names, beside another, and then waits.
async fn choosing(ctx: Context, choose: fn(&Context) -> Result<&'static str>) -> Result<String> {
    let chosen = async {
        let name = choose(&ctx)?;
        if name != "old" {
            note(&ctx, "extra").await?;
        }
        note(&ctx, name).await
    };
    let (chosen, _) = futures_util::future::join(chosen, async { ctx.sleep(Default::default()).await }).await;
    ctx.set_custom_status("waiting")?;
    ctx.wait(GO).await?;
    Ok(format!("{} {}", chosen?, choose(&ctx)?))
}

pub(crate) async fn a_patch_keeps_old_executions_on_the_old_path(rig: Rig) {
    rig.rule(
        "A patch is true only for executions that came to it after the deploy, and can then be retired.",
    );
    let diary = Diary::default();
    let deploy = |choose| {
        diary.worker(&rig).orchestration(FLOW, move |ctx, ()| choosing(ctx, choose)).start().unwrap()
    };
    let start = async |id| {
        rig.client.start(FLOW.id(id), ()).await.unwrap();
        rig.reached(id, "waiting").await;
    };
    let finish = async |id| {
        rig.client.raise(id, GO, String::new()).await.unwrap();
        rig.result::<String>(id).await
    };
    let worker = deploy(|_| Ok("old"));
    start("before").await;
    worker.shutdown().await;

    let worker = deploy(|ctx| Ok(if ctx.patched("extra") { "new" } else { "old" }));
    start("after").await;
    start("last").await;
    assert_eq!((finish("before").await, finish("after").await), ("old old".into(), "new new".into()));
    worker.shutdown().await;

    let _worker = deploy(|ctx| {
        ctx.retire_patch("extra");
        Ok("new")
    });
    assert_eq!(finish("last").await, "new new");
}

pub(crate) async fn code_that_lacks_a_patch_stalls_until_it_is_retired(rig: Rig) {
    rig.rule("Old code stalls on an instance that has taken a patch, even if its steps so far are the same.");
    type Price = fn(&Context) -> u32;
    const BILL: Orchestration<(), u32> = Orchestration::new("bill");
    let deploy = |price: Price| {
        let bill = move |ctx: Context, ()| async move {
            let price = price(&ctx);
            ctx.wait(GO).await.map(|_| price)
        };
        rig.worker().orchestration(BILL, bill).start().unwrap()
    };
    let start_on = async |price, ids: &[&str]| {
        let worker = deploy(price);
        for id in ids {
            rig.client.start(BILL.id(id), ()).await.unwrap();
            rig.status(id, Status::Running).await;
        }
        worker.shutdown().await;
    };
    let finish_on = async |price, id, status| {
        let worker = deploy(price);
        rig.client.raise(id, GO, String::new()).await.unwrap();
        let instance = rig.status(id, status).await;
        worker.shutdown().await;
        instance
    };
    let (old, deleted): (Price, Price) = (|_| 100, |_| 80);
    let patched: Price = |ctx| if ctx.patched("price") { 80 } else { 100 };
    let retired: Price = |ctx| {
        ctx.retire_patch("price");
        80
    };
    start_on(old, &["old"]).await;
    start_on(patched, &["patched"]).await;
    start_on(retired, &["retired", "rolled back"]).await;

    let reason = finish_on(old, "patched", Status::Stalled).await.summary.stall_reason.unwrap();
    assert!(reason.contains(r#"the patch "price", which this code lacks"#), "{reason}");
    rig.rule("A retired patch serves the new path and stalls the old, and code may then lack it.");
    let worker = deploy(retired);
    assert_eq!(rig.status("patched", Status::Completed).await.output.decode(), Ok(80));
    worker.shutdown().await;
    assert_eq!(finish_on(deleted, "retired", Status::Completed).await.output.decode(), Ok(80));
    assert_eq!(finish_on(patched, "rolled back", Status::Completed).await.output.decode(), Ok(80));
    finish_on(retired, "old", Status::Stalled).await;
}

pub(crate) async fn an_unsupported_version_or_an_added_side_effect_stalls(rig: Rig) {
    rig.rule("Code that cannot follow the recorded values stalls the instance, and says why.");
    let diary = Diary::default();
    let deploy = |choose| {
        diary.worker(&rig).orchestration(FLOW, move |ctx, ()| choosing(ctx, choose)).start().unwrap()
    };
    let worker = deploy(|ctx| Ok(["old", "one", "two"][ctx.change_version("path", 0..=1) as usize]));
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.reached("flow", "waiting").await;
    worker.shutdown().await;
    rig.client.raise("flow", GO, String::new()).await.unwrap();

    let stalls_with = async |choose, part: &str| {
        let worker = deploy(choose);
        let says_so = || async {
            rig.client.get("flow").await.unwrap()?.summary.stall_reason.filter(|reason| reason.contains(part))
        };
        rig.until(part, says_so).await;
        worker.shutdown().await;
    };
    stalls_with(
        |ctx| Ok(["old", "one", "two"][ctx.change_version("path", 2..=2) as usize]),
        "expected version 1",
    )
    .await;
    stalls_with(|ctx| ctx.side_effect(|| ()).map(|()| "one"), "actual a side effect").await;
    let _worker = deploy(|ctx| Ok(["old", "one", "two"][ctx.change_version("path", 1..=2) as usize]));
    assert_eq!(rig.status("flow", Status::Completed).await.output.decode::<String>().unwrap(), "one one");
}
