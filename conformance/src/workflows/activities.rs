//! Calling activities.

use std::{collections::BTreeMap, error::Error, io, num::ParseIntError, sync::Arc};

use outlast_client::Status;
use outlast_core::limits::FAILURE_BYTES;
use outlast_worker::{Activity, Context, Event, Failure, Orchestration, Result, RetryPolicy};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::rig::Rig;

const INCREMENT: Activity<u32, u32> = Activity::new("increment");
const FLOW: Orchestration<(), ()> = Orchestration::new("flow");

pub(crate) async fn steps_run_in_order_and_once(rig: Rig) {
    rig.rule("When nothing fails, each activity runs once, and its result reaches the next step.");
    const COUNT: Orchestration<u32, u32> = Orchestration::new("count");
    let runs = Arc::new(Mutex::new(Vec::new()));
    let seen = runs.clone();
    let _worker = rig
        .worker()
        .orchestration(COUNT, |ctx: Context, steps| async move {
            let mut value = 0;
            for _ in 0..steps {
                value = ctx.call(INCREMENT, value).await?;
            }
            Ok(value)
        })
        .activity(INCREMENT, move |_, n| {
            seen.lock().push(n);
            async move { Ok(n + 1) }
        })
        .start()
        .unwrap();
    assert_eq!(rig.run(COUNT, 30).await, 30);
    assert_eq!(*runs.lock(), Vec::from_iter(0..30));
}

/// The failure of an instance that passes on what `activity` gives.
async fn failure_of(rig: &Rig, name: &'static str, activity: fn() -> Result<()>) -> Failure {
    let (flow, step) = (Orchestration::<(), ()>::new(name), Activity::<(), ()>::new(name));
    let _worker = rig
        .worker()
        .orchestration(flow.clone(), move |ctx: Context, ()| ctx.call(Activity::<(), ()>::new(name), ()))
        .activity(step, move |_, ()| async move { activity() })
        .start()
        .unwrap();
    rig.client.start(flow.id(name), ()).await.unwrap();
    rig.status(name, Status::Failed).await.failure.unwrap()
}

pub(crate) async fn a_failure_keeps_its_kind_and_causes(rig: Rig) {
    rig.rule("A failure reaches the orchestration and the client with its kind, message and causes.");
    #[derive(Debug, thiserror::Error)]
    #[error("cannot charge")]
    struct Charge(#[source] io::Error);
    fn charge() -> Charge {
        Charge(io::Error::other("no line"))
    }
    let own = failure_of(&rig, "own", || Err(Failure::new("Declined", "no funds").permanent())).await;
    assert_eq!((own.kind(), own.message(), own.is_permanent()), ("Declined", "no funds", true));
    let typed = failure_of(&rig, "typed", || Err(charge().into())).await;
    assert!(typed.kind().ends_with("::Charge") && !typed.is_permanent(), "{typed:?}");
    assert_eq!((typed.message(), typed.causes()), ("cannot charge", &["no line".to_owned()][..]));
    let boxed =
        failure_of(&rig, "boxed", || Err(Box::<dyn Error + Send + Sync>::from(charge()).into())).await;
    assert_eq!((boxed.kind(), &*boxed.to_string()), ("Error", "cannot charge: no line"));
    let parsed = failure_of(&rig, "parsed", || Ok("x".parse::<u8>().map(drop)?)).await;
    assert_eq!(parsed.kind(), std::any::type_name::<ParseIntError>());
}

pub(crate) async fn a_panic_fails_only_its_activity(rig: Rig) {
    rig.rule("A panicking activity fails catchably, and the worker goes on.");
    const MIXED: Orchestration<(), Vec<String>> = Orchestration::new("mixed");
    let _worker = rig
        .worker()
        .orchestration(MIXED, |ctx: Context, ()| async move {
            let mut outcomes = ctx.all_settled([0, 1, 2].map(|n| ctx.call(INCREMENT, n))).await;
            outcomes.push(ctx.call(INCREMENT, 3).await);
            Ok(outcomes.iter().map(|outcome| format!("{outcome:?}")).collect())
        })
        .activity(INCREMENT, |_, n| {
            assert!(n != 0, "early");
            async move {
                assert!(n != 1, "late");
                Ok(n + 1)
            }
        })
        .start()
        .unwrap();
    let outcomes = rig.run(MIXED, ()).await;
    for (outcome, text) in outcomes.iter().zip(["early", "late"]) {
        assert!(outcome.starts_with("Err(Panic(") && outcome.contains(text), "{outcome}");
    }
    assert_eq!(outcomes[2..], ["Ok(3)", "Ok(4)"]);
}

pub(crate) async fn failure_text_of_any_size_and_content_is_stored(rig: Rig) {
    rig.rule("Failure text that is too long is shortened, and NUL characters are kept.");
    let long = failure_of(&rig, "long", || Err("é".repeat(2_500_000).into())).await;
    assert!(long.message().len() <= FAILURE_BYTES && long.message().starts_with("ééé"));
    assert!(long.message().ends_with("[shortened from 5000000 bytes]"));
    let nul = failure_of(&rig, "nul", || Err(Failure::new("a\0b", "c\0d"))).await;
    assert_eq!((nul.kind(), nul.message()), ("a\0b", "c\0d"));
}

pub(crate) async fn a_wrong_shape_names_the_step_and_the_field(rig: Rig) {
    rig.rule("JSON of the wrong shape stalls the instance, with a reason that names the step and the field.");
    type Prices = BTreeMap<String, u32>;
    const SHAPES: Orchestration<String, ()> = Orchestration::new("shapes");
    fn wrong() -> Value {
        json!({"cents": "many"})
    }
    let _worker = rig
        .worker()
        .orchestration(SHAPES, |ctx: Context, step: String| async move {
            match step.as_str() {
                "takes" => ctx.call(Activity::new("takes").retry(RetryPolicy::attempts(9)), wrong()).await,
                "gives" => ctx.call(Activity::<_, Prices>::new("gives"), ()).await.map(drop),
                _ => ctx.call(Orchestration::new("child").id("child"), wrong()).await,
            }
        })
        .orchestration(Orchestration::new("child"), |_, _: Prices| async { Ok(()) })
        .activity(Activity::new("takes"), |_, _: Prices| async { Ok(()) })
        .activity(Activity::new("gives"), |_, ()| async { Ok(wrong()) })
        .start()
        .unwrap();
    for (id, step) in [("takes", "takes"), ("gives", "gives"), ("parent", "child")] {
        rig.client.start(SHAPES.id(id), step.to_owned()).await.unwrap();
        let reason = rig.status(step, outlast_client::Status::Stalled).await.summary.stall_reason.unwrap();
        assert!(reason.contains(step) && reason.contains("`cents`"), "{reason}");
    }
}

pub(crate) async fn a_dropped_step_runs_on(rig: Rig) {
    rig.rule("An activity runs though its future is dropped, even in the instance's last turn.");
    let runs = Arc::new(Mutex::new(Vec::new()));
    let seen = runs.clone();
    let _worker = rig
        .worker()
        .orchestration(FLOW, |ctx: Context, ()| async move {
            drop(ctx.call(INCREMENT, 1));
            ctx.call(INCREMENT, 2).await?;
            drop(ctx.call(INCREMENT, 3));
            Ok(())
        })
        .activity(INCREMENT, move |_, n| {
            seen.lock().push(n);
            async move { Ok(n) }
        })
        .start()
        .unwrap();
    rig.run(FLOW, ()).await;
    rig.until("all three", || async { (1..=3).all(|n| runs.lock().contains(&n)).then_some(()) }).await;
}

pub(crate) async fn a_bad_name_or_policy_is_a_catchable_failure(rig: Rig) {
    rig.rule("A step that breaks a limit fails at once, and the orchestration can go on.");
    const BAD: Orchestration<(), Vec<String>> = Orchestration::new("bad");
    let _worker = rig
        .worker()
        .orchestration(BAD, |ctx: Context, ()| async move {
            let mut outcomes = vec![ctx.call(FLOW.retry(RetryPolicy::attempts(0)), ()).await];
            for name in [String::new(), "a\0b".to_owned(), "n".repeat(513)] {
                outcomes.push(ctx.call(Activity::named(&name), ()).await);
                outcomes.push(ctx.call(Orchestration::named(&name), ()).await);
                outcomes.push(ctx.call(FLOW.id(&name), ()).await);
                outcomes.push(ctx.wait(Event::named(&name)).await);
                outcomes.push(ctx.send("other", Event::named(&name), ()));
                outcomes.push(ctx.send(&name, Event::new("go"), ()));
            }
            ctx.call(INCREMENT, 0).await?;
            Ok(outcomes.into_iter().filter_map(Result::err).map(|bad| bad.kind().to_owned()).collect())
        })
        .activity(INCREMENT, |_, n| async move { Ok(n + 1) })
        .start()
        .unwrap();
    assert_eq!(rig.run(BAD, ()).await, [Failure::INVALID; 19]);
}
