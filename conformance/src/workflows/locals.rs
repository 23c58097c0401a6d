//! Local activities.

use std::time::Duration;

use outlast_client::Status;
use outlast_core::backend::Scan;
use outlast_worker::{Context, Orchestration, RetryPolicy};

use super::{
    cast::{Latch, WORK},
    diary::{Diary, NOTE, kind},
};
use crate::{rig::Rig, samples::id};

const FLOW: Orchestration<(), String> = Orchestration::new("flow");

pub(crate) async fn a_local_activity_needs_no_task_and_no_slot(rig: Rig) {
    rig.rule(
        "Local activities run once each in the orchestration's worker, retries included, past any queue.",
    );
    let (diary, latch) = (Diary::default(), Latch::default());
    diary.set_broken(&["broken"]);
    let flow = |ctx: Context, ()| async move {
        // This takes the worker's only slot.
        let queued = ctx.call(WORK, ());
        ctx.all((0..70).map(|n| ctx.call(NOTE.local(), n.to_string()))).await?;
        let twice = RetryPolicy::attempts(2).backoff(Duration::ZERO, 1.0);
        let failed = kind(ctx.call(NOTE.local().retry(twice), "broken".into()).await);
        let hanging = ctx.call(NOTE.local(), "hang".into());
        ctx.set_custom_status("hanging")?;
        queued.await?;
        hanging.cancel();
        Ok(format!("{failed} {}", kind(hanging.await)))
    };
    let _worker =
        latch.work(diary.worker(&rig), "").max_activities(1).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    diary.gets(&rig, "hang").await;
    assert_eq!(rig.store.backend.tasks(Scan::new(id("flow"), 10)).await.unwrap().len(), 1);
    latch.released.add(1);
    assert_eq!(rig.result::<String>("flow").await, "Broken Cancelled");
    assert!((0..70).all(|n| diary.count(&n.to_string()) == 1), "{:?}", diary.entries());
    assert_eq!((diary.count("broken"), diary.count("hang: Cancelled")), (2, 1));
}

pub(crate) async fn a_local_activity_moves_with_its_instance(rig: Rig) {
    rig.rule("Whoever takes an instance over runs its open local activities, or stalls it if it cannot.");
    let flow = |ctx: Context, ()| ctx.call(WORK.local(), ());
    let (first, last) = (Latch::default(), Latch::default());
    let worker = first
        .work(rig.worker(), "first")
        .shutdown_grace(Duration::ZERO)
        .orchestration(FLOW, flow)
        .start()
        .unwrap();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    first.started.reaches(1).await;
    worker.shutdown().await;

    let worker = rig.worker().orchestration(FLOW, flow).start().unwrap();
    let reason = rig.status("flow", Status::Stalled).await.summary.stall_reason.unwrap();
    assert!(reason.contains(r#"local activity "work" is not registered"#), "{reason}");
    worker.shutdown().await;

    last.released.add(1);
    let _worker = last.work(rig.worker(), "last").orchestration(FLOW, flow).start().unwrap();
    assert_eq!(rig.status("flow", Status::Completed).await.output.decode::<String>().unwrap(), "last");
}
