//! Whole workflows under the host of Azure Functions.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use outlast_server::{
    AzureFunctions,
    proto::{OrchestrationStatus, ReasonEvent, history_event::Kind},
};
use outlast_worker::{
    Activity, Context, Entity, Event, Failure, Operation, Orchestration, Result, RetryPolicy,
};
use serde_json::{Value, json};

use crate::host::Host;

const FLOW: Orchestration<u32, Value> = Orchestration::new("Flow");
const CHILD: Orchestration<u32, u32> = Orchestration::new("child");
const DOUBLE: Activity<u32, u32> = Activity::new("double");
const FLAKY: Activity<(), u32> = Activity::new("flaky");
const GO: Event<u32> = Event::new("go");
const ACCOUNT: Entity<i64> = Entity::new("Account");
const ADD: Operation<i64, i64, i64> = ACCOUNT.operation("add");
const DAY: u64 = 86_400;

fn app<F: Future<Output = Result<Value>> + Send>(
    flow: impl Fn(Context, u32) -> F + Send + Sync + 'static,
) -> AzureFunctions {
    AzureFunctions::new()
        .orchestration(FLOW, flow)
        .orchestration(CHILD, |ctx, n| async move { ctx.call(DOUBLE, n).await })
        .activity(DOUBLE, |_, n| async move { Ok(n * 2) })
        .operation(ADD, |account, amount| {
            let balance = account.get()?.unwrap_or(0) + amount;
            account.set(&balance)?;
            if balance == 100 {
                account.start(CHILD.id("bonus"), 7)?;
            }
            if balance < 0 { Err(Failure::new("Overdrawn", "no money")) } else { Ok(balance) }
        })
}

async fn started(app: AzureFunctions) -> Host {
    let mut host = Host::of(app).await;
    host.start("a", "flow", "3");
    host
}

fn failure(host: &Host) -> String {
    host.instances["a"].end.clone().unwrap().failure_details.unwrap().error_message
}

#[tokio::test]
async fn activities_children_events_and_a_long_timer_run_to_the_end() {
    let mut host = started(app(|ctx, n| async move {
        let fanned = ctx.all((0..n).map(|n| ctx.call(DOUBLE, n))).await?;
        let child = ctx.start(CHILD.id("b"), 10).await?;
        ctx.set_custom_status("waiting")?;
        let (event, began) = (ctx.wait(GO).await?, ctx.now());
        ctx.sleep(Duration::from_secs(30 * DAY)).await?;
        Ok(json!([fanned, child.result().await?, event, ctx.now().since(began).as_secs() / DAY]))
    }))
    .await;
    assert_eq!(host.run("a").await, None);
    assert_eq!(host.instances["a"].status.as_deref(), Some("\"waiting\""));
    host.raise("a", "GO", "5");
    assert_eq!(host.run("a").await, Some(json!([[0, 2, 4], 20, 5, 30])));
}

#[tokio::test]
async fn retries_share_an_idempotency_key_and_other_calls_do_not() {
    let runs = Arc::new(Mutex::new(Vec::new()));
    let (seen, policy) = (runs.clone(), RetryPolicy::attempts(2));
    let app = app(move |ctx, _| async move {
        let attempt = ctx.call(FLAKY.retry(policy), ()).await?;
        Ok(json!([attempt, ctx.call(FLAKY, ()).await.unwrap_err().message()]))
    });
    let mut host =
        started(
            app.activity(FLAKY, move |ctx, ()| {
                seen.lock().unwrap().push(ctx.idempotency_key());
                async move {
                    if ctx.attempt() == 1 { Err(Failure::new("Busy", "later")) } else { Ok(ctx.attempt()) }
                }
            }),
        )
        .await;
    assert_eq!(host.run("a").await, Some(json!([2, "Busy: later"])));
    let runs = runs.lock().unwrap();
    assert!(runs.len() == 3 && runs[0] == runs[1] && runs[1] != runs[2], "{runs:?}");
}

#[tokio::test]
async fn a_side_effect_runs_once_and_a_patch_spares_an_older_history() {
    let runs = Arc::new(Mutex::new(0));
    let version = |has_patch: bool| {
        let runs = runs.clone();
        app(move |ctx, _| {
            let runs = runs.clone();
            async move {
                let drawn = ctx.side_effect(|| {
                    *runs.lock().unwrap() += 1;
                    *runs.lock().unwrap()
                })?;
                let is_patched = has_patch && ctx.patched("more");
                ctx.wait(GO).await?;
                Ok(json!([drawn, is_patched]))
            }
        })
    };
    let mut host = started(version(false)).await;
    host.run("a").await;
    host.deploy(version(true)).await;
    host.start("b", "flow", "0");
    host.run("b").await;
    host.raise("a", "go", "0");
    host.raise("b", "go", "0");
    assert_eq!((host.run("a").await, host.run("b").await), (Some(json!([1, false])), Some(json!([2, true]))));
    assert_eq!(*runs.lock().unwrap(), 2);
}

#[tokio::test]
async fn a_changed_input_or_a_foreign_future_is_caught() {
    type Opening = fn(&Context, u32);
    let cases: [(Opening, Option<&str>); 8] = [
        (|ctx, n| drop(ctx.call(DOUBLE, n)), Some("has 1, and the code now gives 2")),
        (|ctx, n| drop(ctx.call(CHILD, n)), Some("has 1, and the code now gives 2")),
        (|ctx, n| drop(ctx.call(CHILD.id(format!("kid-{n}")), 0)), Some("kid-2")),
        (|ctx, n| ctx.signal(ADD.key("x"), n.into()).unwrap(), Some("has 1, and the code now gives 2")),
        (|ctx, n| ctx.signal(ADD.key(n.to_string()), 0).unwrap(), Some("@account@2")),
        (|ctx, n| ctx.send("a", Event::new("other"), n).unwrap(), Some("has 1, and the code now gives 2")),
        (|_, n| drop((n == 2).then(|| tokio::spawn(async {}))), Some("foreign future")),
        (|ctx, n| drop(ctx.call(DOUBLE.accept_changed_input(), n)), None),
    ];
    for (opening, part) in cases {
        let release = |number| {
            app(move |ctx, _| async move {
                opening(&ctx, number);
                Ok(json!(ctx.wait(GO).await?))
            })
        };
        let mut host = started(release(1)).await;
        host.stores_inputs = true;
        host.run("a").await;
        host.deploy(release(2)).await;
        host.raise("a", "go", "0");
        host.run("a").await;
        let failure = host.instances["a"].end.clone().unwrap().failure_details.map(|it| it.error_message);
        assert_eq!(failure.is_some(), part.is_some(), "{failure:?}");
        assert!(failure.iter().zip(part).all(|(text, part)| text.contains(part)), "{failure:?}");
    }
}

#[tokio::test]
async fn continuing_as_new_keeps_the_events_that_came_in_the_same_turn() {
    let mut host = started(app(|ctx, sum| async move {
        match ctx.wait(GO).await? {
            0 => Ok(json!(sum)),
            digit => ctx.continue_as_new(sum * 10 + digit).await,
        }
    }))
    .await;
    for digit in ["1", "2", "0"] {
        host.raise("a", "go", digit);
    }
    assert_eq!(host.run("a").await, Some(json!(312)));
}

#[tokio::test]
async fn entities_are_signalled_called_and_locked() {
    let mut host = started(app(|ctx, _| async move {
        ctx.signal(ADD.key("x"), 130)?;
        let lock = ctx.lock([ACCOUNT.key("y"), ACCOUNT.key("x")]).await?;
        let (left, refused) =
            (ctx.call(ADD.key("x"), -30).await?, ctx.call(ADD.key("y"), -1).await.unwrap_err());
        drop(lock);
        drop(ctx.lock([ACCOUNT.key("x")]));
        drop(ctx.lock([ACCOUNT.key("x")]).await?);
        Ok(json!([left, refused.kind()]))
    }))
    .await;
    assert_eq!(host.run("a").await, Some(json!([100, "Overdrawn"])));
    assert_eq!(host.run("bonus").await, Some(json!(14)));
    assert_eq!(host.entities["@account@x"], (Some("100".to_owned()), None));
    assert_eq!(host.entities["@account@y"], (None, None));
}

#[tokio::test]
async fn a_suspension_holds_news_and_a_termination_releases_the_lock() {
    let mut host = started(app(|ctx, _| async move {
        let _lock = ctx.lock([ACCOUNT.key("x")]).await?;
        loop {
            ctx.set_custom_status(&ctx.wait(GO).await?)?;
        }
    }))
    .await;
    host.run("a").await;
    host.send("a", Kind::ExecutionSuspended(Default::default()));
    host.raise("a", "go", "1");
    host.run("a").await;
    assert_eq!(host.instances["a"].status, None);
    host.send("a", Kind::ExecutionResumed(Default::default()));
    host.run("a").await;
    assert_eq!(host.instances["a"].status.as_deref(), Some("1"));
    assert_eq!(host.entities["@account@x"].1.as_deref(), Some("a"));
    host.send("a", Kind::ExecutionTerminated(ReasonEvent { input: Some("9".to_owned()) }));
    assert_eq!(host.run("a").await, Some(json!(9)));
    assert_eq!(
        host.instances["a"].end.as_ref().unwrap().orchestration_status(),
        OrchestrationStatus::Terminated
    );
    assert_eq!(host.entities["@account@x"].1, None);
}

#[tokio::test]
async fn changed_code_fails_with_both_steps() {
    let mut host =
        started(app(|ctx, n| async move { Ok(json!([ctx.call(DOUBLE, n).await?, ctx.wait(GO).await?])) }))
            .await;
    host.run("a").await;
    host.deploy(app(|ctx, n| async move { Ok(json!(ctx.call(CHILD, n).await?)) })).await;
    host.raise("a", "go", "1");
    host.run("a").await;
    assert_eq!(
        failure(&host),
        r#"the code has changed: the history has activity "double" (step 1), and the code now takes sub-orchestration "child" (step 1)"#
    );
}

#[tokio::test]
async fn code_that_no_longer_replays_still_releases_its_lock() {
    let mut host = started(app(|ctx, _| async move {
        let _lock = ctx.lock([ACCOUNT.key("x")]).await?;
        Ok(json!(ctx.wait(GO).await?))
    }))
    .await;
    host.run("a").await;
    host.deploy(app(|_, _| async { panic!("a bad deploy") })).await;
    host.raise("a", "go", "1");
    host.run("a").await;
    assert!(failure(&host).contains("a bad deploy"));
    assert_eq!(host.entities["@account@x"].1, None);
}

#[tokio::test]
async fn what_the_host_cannot_do_fails_by_name() {
    let limit = Duration::from_secs(1);
    let mut host =
        started(app(move |ctx, n| async move { Ok(json!(ctx.call(CHILD.timeout(limit), n).await?)) })).await;
    host.run("a").await;
    assert_eq!(failure(&host), "the host of Azure Functions cannot give a child a timeout");
    assert_eq!(host.instances.len(), 1);
}

#[tokio::test]
async fn a_bare_input_is_taken_and_bad_requests_say_what_is_wrong() {
    let host = Host::of(app(|_, _| async { Ok(Value::Null) })).await;
    let (status, reply) =
        host.post("Double", r#"{"Data":{},"Metadata":{"data":"4","instanceId":"a"}}"#).await;
    assert_eq!((status, &reply["ReturnValue"]), (200, &json!(8)));
    for (function, body, status, cause) in [
        ("other", "{}", 404, "no code is registered"),
        ("flow", "{", 400, "line 1 column 1"),
        ("flow", r#"{"Data":{"context":"?"}}"#, 400, "function.json"),
        ("double", "{}", 400, "activityTrigger"),
        ("double", r#"{"Metadata":{"data":"[]","instanceId":"a"}}"#, 500, "wrong shape"),
    ] {
        let (own, reply) = host.post(function, body).await;
        assert!(own == status && reply["Logs"][0].as_str().unwrap().contains(cause), "{own} {reply}");
    }
}

#[test]
fn two_functions_cannot_share_a_name() {
    let twice =
        app(|_, _| async { Ok(Value::Null) }).activity(Activity::new("flow"), |_, ()| async { Ok(()) });
    assert!(twice.routes().unwrap_err().to_string().contains("\"flow\" is taken twice"));
}
