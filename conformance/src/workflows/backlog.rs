//! Instances that are sent events far faster than their code reads them.

use std::time::Duration;

use outlast_client::{DeadLetterCause, HistoryEvent, IfExists, Status, moving::Mover};
use outlast_worker::{Activity, Context, Either, Event, Orchestration, Result};

use super::{
    cast::{GO, WAIT, cast},
    letters::letters,
};
use crate::{rig::Rig, samples::id};

const ITEM: Event<u32> = Event::new("item");
const CHECK: Activity<(u32, u32), ()> = Activity::new("check");
/// More than a history takes in of one name.
const MANY: u32 = 300;

async fn fill(rig: &Rig, id: &str) {
    for n in 0..MANY {
        rig.client.raise(id, ITEM, n).await.unwrap();
    }
}

pub(crate) async fn a_backlog_is_worked_off_in_order_across_executions(rig: Rig) {
    rig.rule("A loop works off more events than its history may hold, even while it waits for another name.");
    const LOOP: Orchestration<u32, u32> = Orchestration::new("loop");
    async fn work_off(ctx: Context, mut next: u32) -> Result<u32> {
        let mut stop = ctx.wait(GO);
        while next < MANY {
            if ctx.history_len() >= 250 {
                return ctx.continue_as_new(next).await;
            }
            let Either::Right(item) = ctx.race(&mut stop, ctx.wait(ITEM)).await else { break };
            ctx.call(CHECK, (item?, next)).await?;
            next += 1;
        }
        Ok(next)
    }
    rig.client.start(LOOP.id("loop"), 0).await.unwrap();
    fill(&rig, "loop").await;
    let check = |_, (item, next): (u32, u32)| async move {
        if item == next { Ok(()) } else { Err("out of order".into()) }
    };
    let _worker = rig.worker().orchestration(LOOP, work_off).activity(CHECK, check).start().unwrap();
    assert_eq!(rig.result::<u32>("loop").await, MANY);

    let mut recorded = 0;
    for number in 0..=rig.status("loop", Status::Completed).await.execution.number() {
        let history = rig.client.history("loop").execution(number).await.unwrap();
        recorded += history.iter().filter(|event| matches!(event, HistoryEvent::EventRaised { .. })).count();
    }
    assert!(recorded < 2 * MANY as usize, "{recorded} events were recorded for {MANY}");
    letters(&rig, "loop", 0).await;
}

pub(crate) async fn an_event_in_the_backlog_beats_a_timeout_and_holds_up_no_other_name(rig: Rig) {
    rig.rule("An event behind a backlog arrives, and a wait for the backlog's name never times out.");
    const DRAIN: Orchestration<(), Vec<u32>> = Orchestration::new("drain");
    rig.client.start(DRAIN.id("drain"), ()).await.unwrap();
    fill(&rig, "drain").await;
    rig.client.raise("drain", GO, String::new()).await.unwrap();
    let drain = |ctx: Context, ()| async move {
        ctx.wait(GO).await?;
        let mut items = Vec::new();
        while let Some(item) = ctx.wait(ITEM.timeout(Duration::ZERO)).await? {
            items.push(item);
        }
        Ok(items)
    };
    let _worker = rig.worker().cached_instances(0).orchestration(DRAIN, drain).start().unwrap();
    assert_eq!(rig.result::<Vec<u32>>("drain").await, Vec::from_iter(0..MANY));
}

pub(crate) async fn a_backlog_is_kept_at_a_failure_and_delivered_after_a_rewind(rig: Rig) {
    rig.rule("A failed instance's backlog becomes dead letters, and a rewind delivers them in order.");
    const FLOW: Orchestration<(), Vec<u32>> = Orchestration::new("flow");
    let deploy = |is_fixed: bool| {
        let flow = move |ctx: Context, ()| async move {
            ctx.wait(GO).await?;
            if is_fixed { ctx.all((0..MANY).map(|_| ctx.wait(ITEM))).await } else { Err("as planned".into()) }
        };
        rig.worker().orchestration(FLOW, flow).start().unwrap()
    };
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    fill(&rig, "flow").await;
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    let worker = deploy(false);
    let kept = letters(&rig, "flow", MANY as usize).await;
    assert!(kept.iter().all(|letter| letter.cause == DeadLetterCause::Unread));
    assert!(kept.iter().map(|letter| letter.data.decode::<u32>().unwrap()).eq(0..MANY), "{kept:?}");
    worker.shutdown().await;
    rig.client.rewind("flow").await.unwrap();
    let _worker = deploy(true);
    assert_eq!(rig.result::<Vec<u32>>("flow").await, Vec::from_iter(0..MANY));
    letters(&rig, "flow", 0).await;
}

pub(crate) async fn continue_as_new_puts_back_what_the_next_history_has_no_room_for(rig: Rig) {
    rig.rule("More unread events than a history takes in pass on in order, ahead of those that came later.");
    const FLOW: Orchestration<bool, Vec<u32>> = Orchestration::new("flow");
    const HELD: u32 = 150;
    let flow = |ctx: Context, is_first| async move {
        if is_first {
            let _held_and_never_read = Vec::from_iter((0..HELD).map(|_| ctx.wait(ITEM)));
            ctx.wait(GO).await?;
            return ctx.continue_as_new(false).await;
        }
        ctx.set_custom_status(&ctx.history_len())?;
        ctx.all((0..MANY).map(|_| ctx.wait(ITEM))).await
    };
    rig.client.start(FLOW.id("flow"), true).await.unwrap();
    fill(&rig, "flow").await;
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    let _worker = rig.worker().orchestration(FLOW, flow).start().unwrap();
    assert_eq!(rig.result::<Vec<u32>>("flow").await, Vec::from_iter(0..MANY));
    assert!(rig.status("flow", Status::Completed).await.custom_status.decode::<u32>().unwrap() < HELD);
}

pub(crate) async fn a_backlog_moves_with_its_hub_and_is_kept_when_its_instance_is_replaced(rig: Rig) {
    rig.rule("A backlog is copied by a move, and becomes dead letters when its instance is replaced.");
    rig.client.start(WAIT.id("flow"), String::new()).await.unwrap();
    fill(&rig, "flow").await;
    let worker = cast(rig.worker()).start().unwrap();
    rig.until("the inbox to empty", || async {
        rig.store.messages(&id("flow")).await.is_empty().then_some(())
    })
    .await;
    worker.shutdown().await;
    let target = rig.other_hub().await;
    Mover::new(rig.connect().await).listen_for(Duration::ZERO).move_to(target.connect().await).await.unwrap();
    target.client.start(WAIT.id("flow"), String::new()).if_exists(IfExists::Replace).await.unwrap();
    let kept = letters(&target, "flow", MANY as usize).await;
    assert!(kept.iter().map(|letter| letter.data.decode::<u32>().unwrap()).eq(0..MANY), "{kept:?}");
}
