//! Children that their parent abandons, and the ids that a family uses again.

use std::time::Duration;

use outlast_client::{Hazard, IfExists, Status};
use outlast_worker::{Context, Orchestration, ParentEnd, Result, RetryPolicy};

use super::{
    bank::{Bank, act, hazard},
    cast::{ECHO, GO, WAIT, assert_gone, cast},
    diary::kind,
};
use crate::rig::Rig;

const FLOW: Orchestration<(), String> = Orchestration::new("flow");
const PAY: Orchestration<String, String> = Orchestration::new("pay");
const TWICE: RetryPolicy = RetryPolicy::attempts(2).backoff(Duration::ZERO, 1.0);

pub(crate) async fn an_abandoned_child_is_cancelled(rig: Rig) {
    rig.rule("A child is cancelled when its parent is cut short, awaited or not, unless it is to run on.");
    const KEEPER: Orchestration<(), String> = Orchestration::new("keeper");
    let keeper = |ctx: Context, ()| async move {
        let child = |name| WAIT.id(format!("{} {name}", ctx.instance_id()));
        drop(ctx.call(child("dropped"), String::new()));
        drop(ctx.call(child("free").on_parent_end(ParentEnd::RunOn), String::new()));
        let _held = ctx.call(child("held"), String::new());
        if ctx.wait(GO).await? == "fail" { Err("a bug".into()) } else { Ok(String::new()) }
    };
    let _worker = cast(rig.worker()).orchestration(KEEPER, keeper).start().unwrap();
    let cancelled = ["terminated", "cancelled", "replaced"];
    let spared = ["spared", "completed", "failed"];
    for id in cancelled.into_iter().chain(spared) {
        rig.client.start(KEEPER.id(id), ()).await.unwrap();
        for child in ["dropped", "free", "held"] {
            rig.status(&format!("{id} {child}"), Status::Running).await;
        }
    }
    rig.client.terminate("spared").spare_children().await.unwrap();
    for (id, word, status) in [("completed", "go", Status::Completed), ("failed", "fail", Status::Failed)] {
        rig.client.raise(id, GO, word.into()).await.unwrap();
        rig.status(id, status).await;
    }
    rig.client.terminate("terminated").await.unwrap();
    rig.client.cancel("cancelled").await.unwrap();
    rig.client.start(ECHO.id("replaced"), String::new()).if_exists(IfExists::Replace).await.unwrap();
    for id in cancelled {
        rig.status(&format!("{id} dropped"), Status::Cancelled).await;
        rig.status(&format!("{id} held"), Status::Cancelled).await;
    }
    let free =
        cancelled.map(|id| format!("{id} free")).into_iter().chain(spared.map(|id| format!("{id} held")));
    for id in free {
        rig.client.raise(&id, GO, "on".into()).await.unwrap();
        assert_eq!(rig.result::<String>(&id).await, "on");
    }
    rig.rule("A new instance does not list the children of the one before it.");
    assert_eq!(rig.client.children("replaced", None, 10).await.unwrap().0, []);
}

/// Charges, and then waits. If it is cancelled, it takes a while to end.
async fn pay(ctx: Context, what: String) -> Result<String> {
    act(&ctx, &what).await?;
    ctx.set_custom_status(&format!("charged in {}", ctx.execution_id().number()))?;
    let heard = ctx.wait(GO).await;
    if heard.is_err() {
        ctx.set_custom_status("stopping")?;
        ctx.shielded().wait(GO).await?;
    }
    heard
}

pub(crate) async fn a_retry_starts_no_second_child_beside_the_first(rig: Rig) {
    rig.rule(
        "The next attempt waits for the cancelled child, which then runs again with the keys that it had.",
    );
    let bank = Bank::default();
    let flow = |ctx: Context, ()| async move {
        let child = ctx.start(PAY, "charge".into()).await?;
        ctx.set_custom_status(child.id().as_str())?;
        if ctx.attempt() == 1 { ctx.wait(GO).await.and(Err("a bug".into())) } else { child.result().await }
    };
    let _worker = bank.worker(&rig).orchestration(FLOW, flow).orchestration(PAY, pay).start().unwrap();
    rig.client.start(FLOW.id("flow").retry(TWICE), ()).await.unwrap();
    let named = || async { rig.client.get("flow").await.unwrap()?.custom_status.decode::<String>().ok() };
    let child = rig.until("the child's id", named).await;
    rig.reached(&child, "charged in 0").await;
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    rig.reached(&child, "stopping").await;
    assert_eq!(bank.runs("charge"), 1);
    rig.client.raise(&child, GO, String::new()).await.unwrap();
    rig.reached(&child, "charged in 1").await;
    rig.client.raise(&child, GO, "paid".into()).await.unwrap();
    assert_eq!(rig.result::<String>("flow").await, "paid");
    assert_eq!((bank.runs("charge"), bank.effects().len()), (2, 1));
    assert_eq!(rig.client.purge("flow").cascade().await.unwrap(), 2);
    assert_gone(&rig, &["flow", &child]).await;
}

pub(crate) async fn a_rewind_runs_a_cancelled_child_again_once_it_has_ended(rig: Rig) {
    rig.rule(
        "The rewind is refused while the child cleans up. After that the child has the keys that it had.",
    );
    const MIDDLE: Orchestration<(), String> = Orchestration::new("middle");
    let bank = Bank::default();
    let _worker = (bank.worker(&rig).orchestration(PAY, pay))
        .orchestration(FLOW, |ctx: Context, ()| ctx.call(MIDDLE.id("middle"), ()))
        .orchestration(MIDDLE, |ctx: Context, ()| ctx.call(PAY.id("pay"), "charge".to_owned()))
        .start()
        .unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.reached("pay", "charged in 0").await;
    rig.client.terminate("middle").await.unwrap();
    rig.status("flow", Status::Failed).await;
    rig.reached("pay", "stopping").await;
    assert!(matches!(hazard(rig.client.rewind("flow").await), Hazard::ChildStopping(_)));
    rig.client.raise("pay", GO, String::new()).await.unwrap();
    rig.status("pay", Status::Cancelled).await;
    rig.client.rewind("flow").await.unwrap();
    rig.reached("pay", "charged in 1").await;
    rig.client.raise("pay", GO, "paid".into()).await.unwrap();
    assert_eq!(rig.result::<String>("flow").await, "paid");
    assert_eq!((bank.runs("charge"), bank.effects().len()), (2, 1));
}

pub(crate) async fn a_completed_child_pays_once_until_continue_as_new(rig: Rig) {
    rig.rule("Called again in a loop or by a retry, it gives its result. Another input finds the id taken.");
    const PAYOUT: Orchestration<String, String> = Orchestration::new("payout");
    const ROUNDS: Orchestration<bool, Vec<String>> = Orchestration::new("rounds");
    let bank = Bank::default();
    let rounds = |ctx: Context, is_last: bool| async move {
        let payout = |what: &str| ctx.call(PAYOUT.id("payout-17"), what.to_owned());
        let seen = vec![payout("pay").await?, payout("pay").await?, kind(payout("pay more").await)];
        match (ctx.attempt(), is_last) {
            (1, _) => Err("a bug".into()),
            (_, false) => ctx.continue_as_new(true).await,
            (_, true) => Ok(seen),
        }
    };
    let worker = bank.worker(&rig).orchestration(PAYOUT, |ctx: Context, what: String| act(&ctx, &what));
    let _worker = worker.orchestration(ROUNDS, rounds).start().unwrap();
    assert_eq!(rig.run(ROUNDS.retry(TWICE), false).await, ["pay", "pay", "IdTaken"]);
    assert_eq!((bank.runs("pay"), bank.effects().len()), (2, 2));
}

pub(crate) async fn a_new_start_minds_a_live_descendant_however_deep(rig: Rig) {
    rig.rule(
        "A restart is refused while a grandchild runs. A replace cancels it, and a purge leaves none behind.",
    );
    const MIDDLE: Orchestration<String, ()> = Orchestration::new("middle");
    const TOP: Orchestration<bool, ()> = Orchestration::new("top");
    let top = |ctx: Context, goes_on: bool| async move {
        ctx.call(MIDDLE.id("middle"), format!("leaf {goes_on}")).await?;
        if goes_on { ctx.continue_as_new(false).await } else { Ok(()) }
    };
    let middle =
        |ctx: Context, leaf: String| async move { ctx.start(WAIT.id(leaf), String::new()).await.map(drop) };
    let _worker = cast(rig.worker()).orchestration(TOP, top).orchestration(MIDDLE, middle).start().unwrap();
    rig.run(TOP.id("top"), true).await;
    assert!(
        matches!(hazard(rig.client.restart("top").await), Hazard::LiveDescendant(id) if id.starts_with("leaf"))
    );
    rig.client.start(ECHO.id("top"), String::new()).if_exists(IfExists::Replace).await.unwrap();
    for leaf in ["leaf true", "leaf false"] {
        rig.status(leaf, Status::Cancelled).await;
    }
    rig.status("top", Status::Completed).await;
    assert_eq!(rig.client.purge("top").cascade().await.unwrap(), 4);
    assert_gone(&rig, &["top", "middle", "leaf true", "leaf false"]).await;
}
