//! Where cancellation, rewinds and reruns meet replay and the children of an instance.

use std::time::Duration;

use outlast_client::{HistoryEvent, Status};
use outlast_core::backend::{Scan, Section};
use outlast_worker::{Context, Event, Failure, Orchestration, RetryPolicy, Worker};

use super::cast::{ECHO, GO, WAIT, WORK, cast, count_events};
use crate::{rig::Rig, samples::id};

pub(crate) async fn a_rerun_keeps_to_children_of_its_own(rig: Rig) {
    rig.rule("The retries of a rerun's child, and a rewind of the rerun, take no id from the original.");
    const RETRIER: Orchestration<u32, ()> = Orchestration::new("retrier");
    const REFUSER: Orchestration<(), ()> = Orchestration::new("refuser");
    let _worker = rig
        .worker()
        .orchestration(RETRIER, |ctx: Context, attempts| async move {
            ctx.call(REFUSER.retry(RetryPolicy::attempts(attempts).backoff(Duration::ZERO, 1.0)), ()).await
        })
        .orchestration(REFUSER, |_, ()| async { Err(Failure::new("Refused", "no")) })
        .start()
        .unwrap();
    let refused = async |id: &str| {
        assert_eq!(rig.status(id, Status::Failed).await.failure.unwrap().kind(), "Refused");
    };
    for attempts in [2, 1] {
        let original = rig.client.start(RETRIER, attempts).await.unwrap();
        refused(original.id()).await;
        let rerun = rig.client.rerun(original.id(), 1).await.unwrap();
        refused(&rerun).await;
        rig.client.rewind(&rerun).await.unwrap();
        refused(&rerun).await;
    }
}

pub(crate) async fn a_rerun_from_a_step_that_was_not_awaited_is_refused(rig: Rig) {
    rig.rule("A rerun cannot begin at a step that the code took just as it ended.");
    const HASTY: Orchestration<(), ()> = Orchestration::new("hasty");
    let hasty = |ctx: Context, ()| async move {
        let _unused = ctx.sleep(Duration::from_secs(3600));
        Ok(())
    };
    let _worker = rig.worker().orchestration(HASTY, hasty).start().unwrap();
    rig.run(HASTY.id("hasty"), ()).await;
    let refusal = rig.client.rerun("hasty", 1).await.unwrap_err();
    assert!(refusal.to_string().contains("step 1"), "{refusal}");
}

pub(crate) async fn a_rerun_awaits_the_start_of_its_own_child(rig: Rig) {
    rig.rule("In a rerun, `start` finishes once the rerun's own child exists, and gives that child's id.");
    const STARTER: Orchestration<(), (bool, String)> = Orchestration::new("starter");
    let starter = |ctx: Context, ()| async move {
        let child = ctx.start(WAIT, String::new()).await?;
        let found = ctx.deliver(child.id(), GO, ctx.instance_id().to_string()).await?;
        Ok((found, if found { child.result().await? } else { String::new() }))
    };
    let _worker = cast(rig.worker()).orchestration(STARTER, starter).start().unwrap();
    assert_eq!(rig.run(STARTER.id("first"), ()).await, (true, "first".to_owned()));
    rig.client.rerun("first", 1).id("second").await.unwrap();
    assert_eq!(rig.result::<(bool, String)>("second").await, (true, "second".to_owned()));
}
