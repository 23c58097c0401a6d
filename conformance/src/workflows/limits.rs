//! The limits that are the same on every store, from just below and just above.

use outlast_client::{Client, Error, Event, Failure, Invalid, Status};
use outlast_core::limits::PAYLOAD_BYTES;
use outlast_worker::{Activity, ActivityContext, Context, Orchestration};
use serde_json::Value;

use super::cast::{ECHO, GO, JOB, WORK, cast};
use crate::{faults::Faults, rig::Rig};

const ANY: Orchestration<Value, Value> = Orchestration::new("any");

fn text(bytes: usize) -> String {
    "x".repeat(bytes)
}

/// Text whose JSON has this many bytes.
fn json(bytes: usize) -> String {
    text(bytes - 2)
}

fn nested(depth: usize) -> Value {
    (0..depth).fold(Value::Null, |inner, _| Value::Array(vec![inner]))
}

fn tagged(count: usize, bytes: usize) -> Orchestration<Value, Value> {
    (0..count).fold(ANY, |name, n| name.tag(format!("{n:02}"), text(bytes - 2)))
}

#[track_caller]
fn assert_one_over(message: &str, limit: usize) {
    assert!(
        message.contains(&format!(" {} ", limit + 1)) && message.contains(&format!("is {limit}")),
        "{message}"
    );
}

pub(crate) async fn a_client_refuses_what_is_just_too_large(rig: Rig) {
    rig.rule("A refusal names the limit and the size, and nothing is written.");
    rig.client.start(ECHO.id("one"), String::new()).await.unwrap();
    let faults = Faults::new(rig.connect().await);
    let (client, huge) = (Client::new(faults.clone()), json(PAYLOAD_BYTES + 1));
    let start = async |name, input| client.start::<Value, Value>(name, input).await.map(drop);
    for (outcome, limit) in [
        (start(ANY.id(text(513)), Value::Null).await, 512),
        (start(Orchestration::named(text(257)), Value::Null).await, 256),
        (start(ANY.version(text(257)), Value::Null).await, 256),
        (start(tagged(65, 3), Value::Null).await, 64),
        (start(tagged(1, 1025), Value::Null).await, 1024),
        (start(ANY, nested(129)).await, 128),
        (start(ANY, huge.clone().into()).await, PAYLOAD_BYTES),
        (client.raise("one", Event::named(text(257)), ()).await, 256),
        (client.terminate("one").output(&huge).await, PAYLOAD_BYTES),
        (client.raise("one", GO, huge).await, PAYLOAD_BYTES),
    ] {
        let Err(Error::Invalid(invalid @ Invalid::TooLarge { .. })) = outcome else { panic!("{outcome:?}") };
        assert_one_over(&invalid.to_string(), limit);
    }
    assert_eq!(faults.writes.get(), 0);
}

pub(crate) async fn everything_at_its_limit_at_once_runs(rig: Rig) {
    rig.rule("Ids, names, tags, nesting, progress and custom status can all be at their limits together.");
    fn largest(id: &str) -> Orchestration<Value, Value> {
        let name = Orchestration::named(text(256)).id(id.repeat(512)).version(text(256));
        (0..64).fold(name, |name, n| name.tag(format!("{n:02}"), text(1022)))
    }
    let _worker = rig
        .worker()
        .orchestration(largest("p"), |ctx: Context, value| async move {
            ctx.set_custom_status(&json(64 << 10))?;
            if ctx.parent().is_some() {
                return ctx.call(Activity::<Value, Value>::named(text(256)), value).await;
            }
            ctx.wait(Event::<()>::named(text(256))).await?;
            ctx.call(largest("c"), value).await
        })
        .activity(Activity::<Value, Value>::named(text(256)), |ctx: ActivityContext, value| async move {
            ctx.heartbeat(&json(64 << 10)).await.map(|()| value)
        })
        .start()
        .unwrap();
    let run = rig.client.start(largest("p"), nested(128)).await.unwrap();
    rig.client.raise(run.id(), Event::named(text(256)), ()).await.unwrap();
    assert_eq!(rig.result::<Value>(run.id()).await, nested(128));
    let child = rig.status(&"c".repeat(512), Status::Completed).await;
    assert_eq!((child.tags.len(), child.custom_status.text().map(str::len)), (64, Some(64 << 10)));
}

pub(crate) async fn a_step_just_too_large_fails_only_itself(rig: Rig) {
    rig.rule("A step past a limit is a catchable failure that names the limit and the size.");
    const TRY: Orchestration<(), Vec<(String, usize)>> = Orchestration::new("try");
    const BLOAT: Activity<Value, String> = Activity::new("bloat");
    let _worker = rig
        .worker()
        .orchestration(TRY, |ctx: Context, ()| async move {
            let outcomes = [
                (ctx.call(WORK, ()).await.err(), 64 << 10),
                (ctx.call(BLOAT, Value::Null).await.err(), PAYLOAD_BYTES),
                (ctx.call(BLOAT, nested(129)).await.err(), 128),
                (ctx.call(Activity::<(), ()>::named(text(257)), ()).await.err(), 256),
                (ctx.call(ANY.id(text(513)), Value::Null).await.err(), 512),
                (ctx.call(tagged(65, 3), Value::Null).await.err(), 64),
                (ctx.call(ECHO, json(PAYLOAD_BYTES + 1)).await.err(), PAYLOAD_BYTES),
                (ctx.send(text(513), GO, String::new()).err(), 512),
                (ctx.set_custom_status(&json((64 << 10) + 1)).err(), 64 << 10),
            ];
            Ok(outcomes.map(|(failure, limit)| (format!("{failure:?}"), limit)).into())
        })
        .activity(BLOAT, |_, _| async { Ok(json(PAYLOAD_BYTES + 1)) })
        .activity(WORK, |ctx: ActivityContext, ()| async move {
            ctx.heartbeat(&json((64 << 10) + 1)).await.map(|()| String::new())
        })
        .start()
        .unwrap();
    for (failure, limit) in rig.run(TRY, ()).await {
        assert!(failure.contains(Failure::INVALID), "{failure}");
        assert_one_over(&failure, limit);
    }
}

pub(crate) async fn a_history_past_its_limit_stalls_until_that_is_raised(rig: Rig) {
    rig.rule("A history that would pass a limit stalls its instance, with advice, and loses nothing.");
    for (worker, unit) in
        [(rig.worker().max_history_events(2), "events"), (rig.worker().max_history_bytes(2), "bytes")]
    {
        let worker = cast(worker).start().unwrap();
        rig.client.start(JOB.id(unit), ()).await.unwrap();
        let reason = rig.status(unit, Status::Stalled).await.summary.stall_reason.unwrap();
        assert!(reason.contains(&format!("{unit}, and the limit is 2: use continue-as-new")), "{reason}");
        worker.shutdown().await;
        let roomy = cast(rig.worker()).activity(WORK, |_, ()| async { Ok(String::new()) }).start().unwrap();
        rig.status(unit, Status::Completed).await;
        roomy.shutdown().await;
    }
}
