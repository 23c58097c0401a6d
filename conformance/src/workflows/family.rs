//! Learning that a child has started or an event has arrived, and children that end with their parent.

use outlast_client::{HistoryEvent, IfExists, Status};
use outlast_worker::{Context, Orchestration, ParentEnd};

use super::{
    cast::{ECHO, GO, WAIT, cast},
    diary::{Diary, kind, note},
};
use crate::rig::Rig;

pub(crate) async fn a_start_and_a_delivery_can_be_awaited(rig: Rig) {
    rig.rule("Code learns that a child exists before it ends, and whether an event found its instance.");
    const FLOW: Orchestration<(), (String, Vec<bool>, String)> = Orchestration::new("flow");
    let flow = |ctx: Context, ()| async move {
        let taken = kind(ctx.start(WAIT.id("ended"), String::new()).await);
        let child = ctx.start(WAIT, "started, ".into()).await?;
        let found =
            ctx.all(["nobody", child.id(), "ended"].map(|id| ctx.deliver(id, GO, "told".into()))).await?;
        Ok((taken, found, child.result().await?))
    };
    let _worker = cast(rig.worker()).cached_instances(0).orchestration(FLOW, flow).start().unwrap();
    rig.run(ECHO.id("ended"), String::new()).await;
    assert_eq!(rig.run(FLOW, ()).await, ("IdTaken".into(), vec![false, true, false], "started, told".into()));
}

const PARENT: Orchestration<(), String> = Orchestration::new("binder");
const FATES: [ParentEnd; 3] = [ParentEnd::RunOn, ParentEnd::Cancel, ParentEnd::Terminate];

async fn binder(ctx: Context, (): ()) -> outlast_worker::Result<String> {
    for fate in FATES {
        drop(ctx.call(WAIT.id(format!("{}-{fate:?}", ctx.instance_id())).on_parent_end(fate), String::new()));
    }
    ctx.wait(GO).await
}

async fn start_family(rig: &Rig, id: &str) {
    rig.client.start(PARENT.id(id), ()).await.unwrap();
    for fate in FATES {
        super::cast::exists(rig, &format!("{id}-{fate:?}")).await;
    }
}

async fn assert_fates(rig: &Rig, id: &str) {
    for (fate, status) in
        FATES.into_iter().zip([Status::Running, Status::Cancelled, Status::Terminated]).rev()
    {
        rig.status(&format!("{id}-{fate:?}"), status).await;
    }
}

pub(crate) async fn children_end_with_their_parent_if_it_chose_so(rig: Rig) {
    rig.rule("However a parent ends, each child meets the fate that it was given.");
    let deploy = || cast(rig.worker()).orchestration(PARENT, binder).start().unwrap();
    let worker = deploy();
    for id in ["completed", "replaced", "purged"] {
        start_family(&rig, id).await;
    }
    rig.client.raise("completed", GO, String::new()).await.unwrap();
    assert_fates(&rig, "completed").await;
    rig.client.start(WAIT.id("replaced"), String::new()).if_exists(IfExists::Replace).await.unwrap();
    assert_fates(&rig, "replaced").await;
    worker.shutdown().await;

    rig.rule("A purge that comes before any worker has seen the parent's end still ends its children.");
    rig.client.terminate("purged").await.unwrap();
    rig.client.purge("purged").await.unwrap();
    let _worker = deploy();
    assert_fates(&rig, "purged").await;
}

pub(crate) async fn a_bounded_fan_out_keeps_to_its_bound(rig: Rig) {
    rig.rule("A bounded fan-out has no more steps open than its bound, and gives their values in order.");
    const FLOW: Orchestration<usize, Vec<String>> = Orchestration::new("flow");
    let flow = |ctx: Context, most| async move {
        ctx.all_bounded(most, (0..9).map(|n| note(&ctx, &n.to_string()))).await
    };
    let _worker = Diary::default().worker(&rig).orchestration(FLOW, flow).start().unwrap();
    assert_eq!(rig.run(FLOW.id("flow"), 3).await.concat(), "012345678");
    let open = rig.client.history("flow").await.unwrap().into_iter().scan(0, |open, event| {
        *open += i32::from(matches!(event, HistoryEvent::ActivityScheduled { .. }));
        *open -= i32::from(matches!(event, HistoryEvent::ActivityCompleted { .. }));
        Some(*open)
    });
    assert_eq!(open.max(), Some(3));
    let run = rig.client.start(FLOW, 0).await.unwrap();
    assert_eq!(rig.status(run.id(), Status::Failed).await.failure.unwrap().kind(), "Invalid");
}
