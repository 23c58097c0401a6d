//! Code that cannot go on stalls its instance, and loses nothing.

use std::time::Duration;

use outlast_client::Status;
use outlast_worker::{Activity, Context, Event, Orchestration, Worker, WorkerBuilder};

use crate::rig::Rig;

const FLOW: Orchestration<(), String> = Orchestration::new("flow");
const GO: Event<String> = Event::new("go");

pub(crate) async fn a_renamed_step_stalls_until_the_old_code_is_back(rig: Rig) {
    rig.rule("Changed code stalls the instance with both steps named, and working code resumes it.");
    let deploy = async |step: &'static str| {
        Worker::builder(rig.connect().await)
            .orchestration(FLOW, move |ctx: Context, ()| async move {
                drop(ctx.call(Activity::<(), ()>::new(step), ()));
                ctx.wait(GO).await
            })
            .start()
            .unwrap()
    };
    let old = deploy("reserve").await;
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.status("flow", Status::Running).await;
    old.shutdown().await;

    let changed = deploy("charge").await;
    rig.client.raise("flow", GO, "kept".to_owned()).await.unwrap();
    let reason = rig.status("flow", Status::Stalled).await.summary.stall_reason.unwrap();
    assert!(
        reason.contains(r#"expected activity "reserve""#) && reason.contains(r#"actual activity "charge""#),
        "{reason}"
    );
    changed.shutdown().await;

    let _restored = deploy("reserve").await;
    assert_eq!(rig.status("flow", Status::Completed).await.output.decode::<String>().unwrap(), "kept");
}

const RESERVE: Activity<(), ()> = Activity::new("reserve");

/// Registers code that takes the steps of `opening` and then returns the event that it gets.
fn opening_with(worker: WorkerBuilder, opening: fn(&Context)) -> WorkerBuilder {
    worker.orchestration(FLOW, move |ctx: Context, ()| async move {
        opening(&ctx);
        ctx.wait(GO).await
    })
}

/// Starts an instance on working code, has `broken` stall it, and finishes it on the working code.
async fn stall_and_resume(rig: &Rig, id: &str, broken: WorkerBuilder, parts: &[&str]) {
    let working = || opening_with(rig.worker(), |ctx| drop(ctx.call(RESERVE, ()))).start().unwrap();
    let old = working();
    rig.client.start(FLOW.id(id), ()).await.unwrap();
    rig.status(id, Status::Running).await;
    old.shutdown().await;

    let broken = broken.start().unwrap();
    rig.client.raise(id, Event::new("unrelated"), ()).await.unwrap();
    let reason = rig.status(id, Status::Stalled).await.summary.stall_reason.unwrap();
    assert!(parts.iter().all(|part| reason.contains(part)), "{reason}");
    rig.client.raise(id, GO, "kept".to_owned()).await.unwrap();
    broken.shutdown().await;

    let restored = working();
    let instance = rig.status(id, Status::Completed).await;
    assert_eq!(
        (instance.output.decode::<String>().unwrap().as_str(), &instance.stall_reason),
        ("kept", &None)
    );
    restored.shutdown().await;
}

pub(crate) async fn a_step_of_another_kind_stalls(rig: Rig) {
    rig.rule("A step that keeps its name and changes its kind is changed code.");
    let child = opening_with(rig.worker(), |ctx| drop(ctx.call(Orchestration::<(), ()>::new("reserve"), ())));
    stall_and_resume(&rig, "child", child, &["expected activity", "actual sub-orchestration"]).await;
    let timer = opening_with(rig.worker(), |ctx| drop(ctx.sleep(Duration::ZERO)));
    stall_and_resume(&rig, "timer", timer, &["expected activity", "actual a sleep timer"]).await;
}

pub(crate) async fn a_removed_or_added_step_stalls(rig: Rig) {
    rig.rule("A step that only the history or only the code has is changed code.");
    let removed = opening_with(rig.worker(), |_| {});
    stall_and_resume(&rig, "removed", removed, &[r#"expected activity "reserve""#, "actual no step"]).await;
    let added = opening_with(rig.worker(), |ctx| drop([ctx.call(RESERVE, ()), ctx.call(RESERVE, ())]));
    stall_and_resume(&rig, "added", added, &["expected no step", r#"actual activity "reserve""#]).await;
}

pub(crate) async fn a_panic_stalls(rig: Rig) {
    rig.rule("A panicking orchestration stalls with the panic's message, and working code resumes it.");
    let broken = opening_with(rig.worker(), |_| panic!("a bug"));
    stall_and_resume(&rig, "flow", broken, &["panicked", "a bug"]).await;
}

pub(crate) async fn a_foreign_future_stalls(rig: Rig) {
    rig.rule("Awaiting what did not come from the context stalls, and working code resumes it.");
    let broken = rig.worker().orchestration(FLOW, |ctx: Context, ()| async move {
        drop(ctx.call(RESERVE, ()));
        tokio::time::sleep(Duration::from_secs(3600)).await;
        ctx.wait(GO).await
    });
    stall_and_resume(&rig, "flow", broken, &["foreign future"]).await;
}

pub(crate) async fn a_timeout_of_tokios_around_a_wait_stalls(rig: Rig) {
    rig.rule("A foreign future stalls at once although a step is awaited beside it.");
    let broken = rig.worker().orchestration(FLOW, |ctx: Context, ()| async move {
        drop(ctx.call(RESERVE, ()));
        tokio::time::timeout(Duration::from_secs(3600), ctx.wait(GO)).await?
    });
    stall_and_resume(&rig, "flow", broken, &["foreign future"]).await;
}

pub(crate) async fn a_history_past_its_limit_stalls(rig: Rig) {
    rig.rule("A history past a limit stalls with advice, and a higher limit resumes it.");
    let endless = || {
        rig.worker().orchestration(FLOW, |ctx: Context, ()| async move {
            drop(ctx.call(RESERVE, ()));
            ctx.wait(Event::new("never")).await
        })
    };
    let advice = |setting| ["continue-as-new", setting];
    stall_and_resume(&rig, "events", endless().max_history_events(3), &advice("max_history_events")).await;
    stall_and_resume(&rig, "bytes", endless().max_history_bytes(10), &advice("max_history_bytes")).await;
}
