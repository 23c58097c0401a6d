//! Task queues and versions, which choose a worker, and what an instance carries with it.

use std::collections::BTreeMap;

use outlast_client::{Error, HistoryEvent, Status};
use outlast_core::limits::MEMO_BYTES;
use outlast_worker::{Activity, ActivityContext, Context, Orchestration};

use super::{
    cast::{ECHO, GO},
    diary::{Diary, note},
};
use crate::rig::Rig;

pub(crate) async fn work_goes_only_to_workers_of_its_task_queue(rig: Rig) {
    rig.rule("Activities and children run on their orchestration's task queue, unless they name another.");
    const WHERE: Activity<(), String> = Activity::new("where");
    const FLOW: Orchestration<bool, String> = Orchestration::new("flow");
    let deploy = |queue: &'static str| {
        let flow = move |ctx: Context, is_child| async move {
            let own = format!("{queue} {}", ctx.call(WHERE, ()).await?);
            if is_child {
                return Ok(own);
            }
            let others = [
                ctx.call(WHERE.queue("default"), ()),
                ctx.call(FLOW, true),
                ctx.call(FLOW.queue("default"), true),
            ];
            Ok(format!("{own}, {}", ctx.all(others).await?.join(", ")))
        };
        let here = move |_, ()| async move { Ok(queue.to_owned()) };
        rig.worker().queue(queue).orchestration(FLOW, flow).activity(WHERE, here).start().unwrap()
    };
    let _workers = ["default", "gpu"].map(deploy);
    assert_eq!(rig.run(FLOW.queue("gpu"), false).await, "gpu gpu, default, gpu gpu, default default");
    assert!(matches!(rig.client.start(FLOW.queue(""), false).await, Err(Error::Invalid(_))));
}

pub(crate) async fn versions_run_side_by_side(rig: Rig) {
    rig.rule("An instance runs only on the code of its version, until it continues as new under another.");
    const OLD: Orchestration<(), String> = Orchestration::new("flow");
    const NEW: Orchestration<(), String> = Orchestration::versioned("flow", "2");
    let old = |ctx: Context, ()| async move {
        if ctx.wait(GO).await? == "move" {
            ctx.continue_as_new(()).version("2").await
        } else {
            Ok("old".into())
        }
    };
    let new = |ctx: Context, ()| async move { Ok(format!("new {:?}", ctx.version())) };
    let old_worker = rig.worker().orchestration(OLD, old).start().unwrap();
    for (flow, id) in [(NEW, "new"), (OLD, "stays"), (OLD, "moves")] {
        rig.client.start(flow.id(id), ()).await.unwrap();
    }
    rig.status("moves", Status::Running).await;
    assert_eq!(rig.client.get("new").await.unwrap().unwrap().status, Status::Pending);
    old_worker.shutdown().await;

    let _worker = rig.worker().orchestration(OLD, old).orchestration(NEW, new).start().unwrap();
    rig.client.raise("stays", GO, String::new()).await.unwrap();
    rig.client.raise("moves", GO, "move".into()).await.unwrap();
    for (id, output) in [("stays", "old"), ("new", r#"new Some("2")"#), ("moves", r#"new Some("2")"#)] {
        assert_eq!(rig.result::<String>(id).await, output);
    }
    for (version, count) in [(None, 1), (Some("2"), 2)] {
        let listed = || async { rig.client.list().version(version).await.unwrap().instances.len() == count };
        rig.until(version, || async { listed().await.then_some(()) }).await;
    }
    assert!(matches!(rig.client.start(OLD.version("*"), ()).await, Err(Error::Invalid(_))));
}

pub(crate) async fn the_memo_and_headers_reach_children_and_activities(rig: Rig) {
    rig.rule("Children and activities inherit the memo and the headers, up to their limits.");
    type Notes = [BTreeMap<String, String>; 2];
    const READ: Activity<(), Notes> = Activity::new("read");
    const FLOW: Orchestration<(), Vec<Notes>> = Orchestration::new("flow");
    let flow = |ctx: Context, ()| async move {
        if ctx.parent().is_none() {
            return ctx.call(FLOW.header("h", "child"), ()).await;
        }
        let mut seen =
            ctx.all([READ, READ.local(), READ.queue("far")].map(|read| ctx.call(read, ()))).await?;
        seen.push([ctx.memo().clone(), ctx.headers().clone()]);
        Ok(seen)
    };
    let read = |ctx: ActivityContext, ()| async move { Ok([ctx.memo().clone(), ctx.headers().clone()]) };
    let _worker = rig.worker().orchestration(FLOW, flow).activity(READ, read).start().unwrap();
    let _far = rig.worker().queue("far").activity(READ, read).start().unwrap();
    for memo in ["short".to_owned(), "x".repeat(MEMO_BYTES - 1)] {
        let run = rig
            .client
            .start(FLOW.memo("m", &memo).header("h", "parent").header("t", "kept"), ())
            .await
            .unwrap();
        let notes = [vec![("m", memo.as_str())], vec![("h", "child"), ("t", "kept")]];
        let notes: Notes =
            notes.map(|pairs| pairs.into_iter().map(|(key, value)| (key.into(), value.into())).collect());
        assert!(rig.result::<Vec<Notes>>(run.id()).await == vec![notes.clone(); 4], "some notes differ");
        assert_eq!(*rig.client.get(run.id()).await.unwrap().unwrap().terms.memo(), notes[0]);
    }
    let error = rig.client.start(ECHO.memo("m", "x".repeat(MEMO_BYTES)), String::new()).await.unwrap_err();
    assert!(error.to_string().contains("the memo is too large: 4097 bytes"), "{error}");
}

pub(crate) async fn code_can_change_the_tags_that_it_is_listed_by(rig: Rig) {
    rig.rule("Tags that the code sets or removes show in the listing, and last through continue-as-new.");
    const FLOW: Orchestration<bool, String> = Orchestration::new("flow");
    let flow = |ctx: Context, is_second| async move {
        if is_second {
            ctx.wait(GO).await?;
            ctx.set_tag("stage", "paid")?;
            assert!(ctx.set_tag("huge", "x".repeat(1024)).is_err());
            ctx.wait(GO).await?;
            return Ok(format!("{:?}", ctx.tags()));
        }
        ctx.remove_tag("gone");
        ctx.set_tag("stage", "new")?;
        ctx.continue_as_new(true).await
    };
    let _worker = rig.worker().cached_instances(0).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(FLOW.id("flow").tag("gone", "").tag("kept", "1"), false).await.unwrap();
    for stage in ["new", "paid"] {
        rig.until(stage, || async { rig.client.list().tag("stage", stage).await.unwrap().instances.pop() })
            .await;
        rig.client.raise("flow", GO, String::new()).await.unwrap();
    }
    assert_eq!(rig.result::<String>("flow").await, r#"{"kept": "1", "stage": "paid"}"#);
    assert!(rig.client.list().tag("stage", "new").await.unwrap().instances.is_empty());
}

pub(crate) async fn code_and_clients_can_look_back_at_earlier_executions(rig: Rig) {
    rig.rule(
        "Code reads its history's size alike on replay, and a client reads each execution with its inputs.",
    );
    const FLOW: Orchestration<u32, ()> = Orchestration::new("flow");
    let flow = |ctx: Context, round| async move {
        assert_eq!(ctx.previous_execution_id().map(|id| id.number() + 1).unwrap_or(0), round);
        assert_eq!((ctx.first_execution_id() == ctx.execution_id(), ctx.history_len()), (round == 0, 1));
        note(&ctx, &format!("round {round}")).await?;
        let size = (ctx.history_len(), ctx.history_bytes(), ctx.should_continue_as_new());
        let recorded = ctx.side_effect(|| size)?;
        ctx.sleep(Default::default()).await?;
        assert!(
            size == recorded && size.0 == 3 && size.1 < ctx.history_bytes() && !size.2,
            "{size:?} {recorded:?}"
        );
        if round < 2 { ctx.continue_as_new(round + 1).await } else { Ok(()) }
    };
    let _worker = Diary::default().worker(&rig).orchestration(FLOW, flow).start().unwrap();
    rig.run(FLOW.id("flow"), 0).await;
    for round in 0..3 {
        let history = rig.client.history("flow").execution(round).await.unwrap();
        let HistoryEvent::ActivityScheduled { input, .. } = &history[2] else { panic!("{history:?}") };
        assert_eq!(input.decode::<String>().unwrap(), format!("round {round}"));
        assert_eq!(matches!(history.last(), Some(HistoryEvent::ContinuedAsNew { .. })), round < 2);
    }
    assert!(matches!(
        rig.client.history("flow").execution(3).await,
        Err(Error::NoSuchExecution { current: 2, .. })
    ));
}
