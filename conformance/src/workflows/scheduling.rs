//! The order in which queued work is taken.

use std::sync::Arc;

use outlast_client::Status;
use outlast_core::backend::{QueueKind, QueueQuery};
use outlast_worker::{Activity, Context, Orchestration, Priority};
use parking_lot::Mutex;

use crate::{rig::Rig, tally::Tally};

/// Waits until this many queues of a kind show work, since an index may lag.
async fn queues_show(rig: &Rig, kind: QueueKind, count: usize) {
    rig.until(("queues to show", count), || async {
        let queues = rig.store.backend.queues(QueueQuery::all()).await.unwrap();
        let due = queues.due.iter().filter(|(queue, due)| queue.kind == kind && *due <= queues.now);
        (due.count() == count).then_some(())
    })
    .await;
}

pub(crate) async fn a_priority_is_inherited_and_overtakes_older_work(rig: Rig) {
    rig.rule(
        "Turns and activities of a higher priority go before older ones. Children and activities inherit it.",
    );
    const NOTE: Activity<(), ()> = Activity::new("note");
    const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
    const PARENT: Orchestration<(), ()> = Orchestration::new("parent");
    let (turns, notes) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(Vec::new())));
    rig.client.start(FLOW.id("old"), ()).await.unwrap();
    rig.client.start(PARENT.id("parent").priority(Priority::High), ()).await.unwrap();
    let parents = rig.worker().orchestration(PARENT, |ctx: Context, ()| ctx.call(FLOW.id("urgent"), ()));
    let _parents = parents.start().unwrap();
    super::cast::exists(&rig, "urgent").await;
    queues_show(&rig, QueueKind::Instances, 2).await;

    let seen = turns.clone();
    let flows = rig.worker().max_instances(1).orchestration(FLOW, move |ctx: Context, ()| {
        seen.lock().push(ctx.instance_id().to_string());
        let last =
            (ctx.instance_id().as_str() == "urgent").then(|| ctx.call(NOTE.priority(Priority::Lowest), ()));
        let inherited = ctx.call(NOTE, ());
        async move { ctx.all(last.into_iter().chain([inherited])).await.map(drop) }
    });
    let _flows = flows.start().unwrap();
    rig.status("old", Status::Running).await;
    queues_show(&rig, QueueKind::Tasks, 3).await;
    assert_eq!(turns.lock()[0], "urgent");

    let seen = notes.clone();
    let noter = rig.worker().max_activities(1).activity(NOTE, move |ctx, ()| {
        seen.lock().push(format!("{} {:?}", ctx.instance_id(), ctx.priority()));
        async { Ok(()) }
    });
    let _noter = noter.start().unwrap();
    rig.result::<()>("parent").await;
    rig.result::<()>("old").await;
    assert_eq!(*notes.lock(), ["urgent High", "old Normal", "urgent Lowest"]);
}

pub(crate) async fn a_small_instance_passes_a_backlog_of_the_same_activity(rig: Rig) {
    rig.rule("An instance's backlog holds a smaller instance up by a few dozen calls, however long it is.");
    /// Returns how many calls have started before it.
    const COUNT: Activity<(), usize> = Activity::new("count");
    const FAN: Orchestration<usize, Vec<usize>> = Orchestration::new("fan");
    const MARK: Orchestration<(), ()> = Orchestration::new("mark");
    let width = if rig.has_roomy_writes() { 10_000 } else { 160 };
    let fans = rig.worker().orchestration(FAN, |ctx: Context, width| async move {
        let calls: Vec<_> = (0..width).map(|_| ctx.call(COUNT, ())).collect();
        // Effects go out in order, so once the child exists every call is queued.
        drop(ctx.call(MARK.id(format!("queued {width}")), ()));
        ctx.all(calls).await
    });
    let _fans = fans.start().unwrap();
    for (id, width) in [("large", width), ("small", 3)] {
        rig.client.start(FAN.id(id), width).await.unwrap();
        super::cast::exists(&rig, &format!("queued {width}")).await;
    }
    let started = Tally::default();
    // With a second slot, any number of calls could pass one whose thread is waiting for a core.
    let counter = rig.worker().max_activities(1).activity(COUNT, move |_, ()| {
        let before = started.get();
        started.add(1);
        async move { Ok(before) }
    });
    let _counter = counter.start().unwrap();
    let places = rig.result::<Vec<usize>>("small").await;
    assert!(places.iter().all(|&place| place < 140), "among {width} others it ran at {places:?}");
}
