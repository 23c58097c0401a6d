//! Replay compares what each step was given, and an operator or a call can accept a change.

use std::collections::BTreeMap;

use opentelemetry_sdk::trace::Sampler;
use outlast_client::{Error, HistoryEvent, Query, Status};
use outlast_worker::{Activity, Context, Entity, Event, Operation, Orchestration, Result, Worker};
use serde_json::{Value, json};

use super::{
    cast::{ECHO, GO, WAIT, cast, count_events},
    diary::{Diary, note},
};
use crate::{rig::Rig, watcher::watched};

const FLOW: Orchestration<(), String> = Orchestration::new("flow");
const PAY: Activity<Value, ()> = Activity::new("pay");
const PAID: Event<u32> = Event::new("paid");
const ACCOUNT: Entity<u32> = Entity::new("account");
const ADD: Operation<u32, u32, ()> = ACCOUNT.operation("add");

type Opening = fn(&Context, u32);

/// Deploys code that takes the steps of `opening` with `number`, and then returns the event that it gets.
fn deploy(rig: &Rig, opening: Opening, number: u32) -> Worker {
    let flow = move |ctx: Context, ()| async move {
        opening(&ctx, number);
        ctx.wait(GO).await
    };
    rig.worker().orchestration(FLOW, flow).start().unwrap()
}

/// Starts an instance with the number 1, and gives it an event under a release that has the number 2.
async fn change(rig: &Rig, id: &str, opening: Opening) -> Worker {
    let old = deploy(rig, opening, 1);
    rig.client.start(FLOW.id(id), ()).await.unwrap();
    rig.status(id, Status::Running).await;
    old.shutdown().await;
    rig.client.raise(id, GO, "kept".to_owned()).await.unwrap();
    deploy(rig, opening, 2)
}

async fn stall_reason(rig: &Rig, id: &str, part: &str) -> String {
    rig.until(part, || async {
        rig.client.get(id).await.unwrap()?.summary.stall_reason.filter(|reason| reason.contains(part))
    })
    .await
}

pub(crate) async fn a_changed_input_or_target_of_any_step_stalls(rig: Rig) {
    rig.rule("A changed value stalls the instance with its path and both values, until that is accepted.");
    let cases: [(Opening, &str); 11] = [
        (
            |ctx, n| drop(ctx.call(PAY, json!({"to": [n]}))),
            "`$.to[0]`: the history has 1, and the code now gives 2",
        ),
        (
            |ctx, n| drop(ctx.call(PAY, json!(BTreeMap::from([(n, 5)])))),
            r#"has "1": 5, and the code now gives "2": 5"#,
        ),
        (|ctx, n| drop(ctx.call(ECHO, n.to_string())), r#"has "1", and the code now gives "2""#),
        (
            |ctx, n| drop(ctx.call(ECHO.id(format!("kid-{n}")), String::new())),
            r#"target: the history has "kid-1""#,
        ),
        (|ctx, n| drop(ctx.call(ADD.key("a"), n)), "has 1, and"),
        (|ctx, n| ctx.signal(ADD.key("a"), n).unwrap(), "has 1, and"),
        (|ctx, n| ctx.signal(ADD.key(n.to_string()), 0).unwrap(), r#"gives "@account@2""#),
        (|ctx, n| drop(ctx.lock([ACCOUNT.key(n.to_string())])), r#"gives ["@account@2"]"#),
        (|ctx, n| ctx.send("other", PAID, n).unwrap(), "has 1, and"),
        (|ctx, n| ctx.send(format!("other-{n}"), PAID, 0).unwrap(), r#"gives "other-2""#),
        (|ctx, n| ctx.cancel(format!("other-{n}")).unwrap(), r#"gives "other-2""#),
    ];
    for (number, (opening, part)) in cases.into_iter().enumerate() {
        let id = &format!("flow-{number}");
        let changed = change(&rig, id, opening).await;
        let reason = rig.status(id, Status::Stalled).await.summary.stall_reason.unwrap();
        assert!(reason.contains(part), "{reason}");
        rig.client.accept_inputs(id).await.unwrap();
        assert_eq!(rig.status(id, Status::Completed).await.output.decode(), Ok("kept".to_owned()));
        changed.shutdown().await;
    }
    let ended = rig.client.accept_inputs("flow-0").await;
    assert!(matches!(ended, Err(Error::Ended { .. })), "{ended:?}");
}

pub(crate) async fn an_added_field_or_a_call_that_accepts_a_change_goes_on(rig: Rig) {
    rig.rule("A field that is only added or only removed is no change, nor is one that the call accepts.");
    let opening: Opening = |ctx, n| {
        let [short, long] = [json!({"cents": 5}), json!({"cents": 5, "note": "new"})];
        let (first, second) = if n == 1 { (short, long) } else { (long, short) };
        drop([ctx.call(PAY, first), ctx.call(PAY, second), ctx.call(PAY.accept_changed_input(), json!(n))]);
        drop(ctx.call(ECHO.id(format!("kid-{n}")).accept_changed_input(), n.to_string()));
        drop(ctx.call(ADD.key(n.to_string()).accept_changed_input(), n));
        ctx.signal(ADD.key("a").accept_changed_input(), n).unwrap();
        ctx.send("other", PAID.accept_changed_input(), n).unwrap();
    };
    let _changed = change(&rig, "flow", opening).await;
    assert_eq!(rig.result::<String>("flow").await, "kept");
}

pub(crate) async fn an_accepted_change_of_a_childs_id_still_reaches_the_recorded_child(rig: Rig) {
    rig.rule("After an accepted change of a child's id, a cancellation goes to the child that exists.");
    let deploy = |child: &'static str| {
        let flow = move |ctx: Context, ()| ctx.call(WAIT.id(child).accept_changed_input(), String::new());
        cast(rig.worker()).orchestration(FLOW, flow).start().unwrap()
    };
    let old = deploy("first");
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.status("first", Status::Running).await;
    old.shutdown().await;
    let _new = deploy("second");
    rig.client.cancel("flow").await.unwrap();
    rig.status("first", Status::Cancelled).await;
}

const SEEN: Query<(), String> = Query::new("seen");

/// Notes `first` and `second`, and waits after each. Then it notes `last`.
async fn two_notes(ctx: Context, [first, second]: [&'static str; 2]) -> Result<String> {
    let seen = note(&ctx, first).await?;
    ctx.on_query(SEEN, move |()| Ok(seen.clone()));
    ctx.set_custom_status("first")?;
    ctx.wait(GO).await?;
    note(&ctx, second).await?;
    ctx.set_custom_status("second")?;
    ctx.wait(GO).await?;
    note(&ctx, "last").await
}

pub(crate) async fn an_acceptance_lasts_and_covers_only_the_steps_so_far(rig: Rig) {
    rig.rule("An acceptance holds for cold replays, queries, rewinds and reruns, and for no later step.");
    let diary = Diary::default();
    let deploy =
        |texts| diary.worker(&rig).orchestration(FLOW, move |ctx, ()| two_notes(ctx, texts)).start().unwrap();
    let go = async |id| rig.client.raise(id, GO, String::new()).await.unwrap();
    let worker = deploy(["a", "b"]);
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.reached("flow", "first").await;
    worker.shutdown().await;

    let worker = deploy(["A", "b"]);
    go("flow").await;
    stall_reason(&rig, "flow", "(step 1)").await;
    rig.client.accept_inputs("flow").await.unwrap();
    rig.reached("flow", "second").await;
    assert_eq!(rig.client.query("flow", SEEN, ()).await.unwrap(), "a");
    worker.shutdown().await;

    let worker = deploy(["A", "B"]);
    diary.set_broken(&["last"]);
    go("flow").await;
    stall_reason(&rig, "flow", "(step 2)").await;
    rig.client.suspend("flow").await.unwrap();
    rig.client.accept_inputs("flow").await.unwrap();
    rig.status("flow", Status::Failed).await;
    diary.set_broken(&[]);
    rig.client.rewind("flow").await.unwrap();
    assert_eq!(rig.result::<String>("flow").await, "last");
    assert_eq!(diary.entries(), ["a", "b", "last", "last"]);
    assert_eq!(
        count_events(&rig, "flow", |event| matches!(event, HistoryEvent::InputsAccepted { .. })).await,
        2
    );

    rig.rule("A rerun inherits the acceptance for the steps that it copies, and for no others.");
    rig.client.rerun("flow", 1).id("rerun").await.unwrap();
    go("rerun").await;
    rig.reached("rerun", "second").await;
    worker.shutdown().await;
    let _worker = deploy(["A", "b"]);
    go("rerun").await;
    stall_reason(&rig, "rerun", "(step 2)").await;
}

pub(crate) async fn an_acceptance_ends_with_its_execution(rig: Rig) {
    rig.rule("After continue-as-new, inputs are compared again.");
    let diary = Diary::default();
    let deploy = |text: &'static str| {
        let flow = move |ctx: Context, ()| async move {
            note(&ctx, text).await?;
            ctx.set_custom_status(&ctx.execution_id().number().to_string())?;
            ctx.wait(GO).await?;
            ctx.continue_as_new(()).await
        };
        diary.worker(&rig).orchestration(FLOW, flow).start().unwrap()
    };
    let worker = deploy("a");
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.reached("flow", "0").await;
    worker.shutdown().await;
    rig.client.accept_inputs("flow").await.unwrap();
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    let worker = deploy("b");
    rig.reached("flow", "1").await;
    worker.shutdown().await;
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    let _worker = deploy("c");
    stall_reason(&rig, "flow", r#"has "b", and the code now gives "c""#).await;
}

pub(crate) async fn a_rerun_may_pass_its_own_id_to_the_steps_that_it_copies(rig: Rig) {
    rig.rule("An input that holds the instance's id is no change in the part that a rerun has copied.");
    let flow = |ctx: Context, ()| async move {
        note(&ctx, &format!("for {}", ctx.instance_id())).await?;
        note(&ctx, "second").await?;
        note(&ctx, ctx.instance_id()).await
    };
    let _worker = Diary::default().worker(&rig).orchestration(FLOW, flow).start().unwrap();
    assert_eq!(rig.run(FLOW.id("original"), ()).await, "original");
    rig.client.rerun("original", 2).id("copy").await.unwrap();
    assert_eq!(rig.result::<String>("copy").await, "copy");
}

pub(crate) async fn the_values_of_a_changed_input_reach_no_log(rig: Rig) {
    rig.rule("A stall's reason has both values, and the log line has neither.");
    watched(Sampler::AlwaysOff, |watcher| async move {
        let opening: Opening = |ctx, n| drop(ctx.call(PAY, json!({"secret": format!("secret-{n}")})));
        let _changed = change(&rig, "flow", opening).await;
        stall_reason(&rig, "flow", "secret-2").await;
        let logs = watcher.engine_logs.lock().join("\n");
        assert!(logs.contains("the instance is stalled") && !logs.contains("secret"), "{logs}");
    })
    .await;
}
