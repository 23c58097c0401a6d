//! Interceptors around activities and around a client's calls.

use std::{sync::Arc, time::Duration};

use outlast_client::{Call, Client, Error, Schedule, Status, Verb};
use outlast_worker::{
    Activity, ActivityContext, Context, Failure, Orchestration, Payload, Query, WorkerBuilder,
};
use parking_lot::Mutex;

use super::cast::{ECHO, GO, JOB, WAIT, WORK, cast};
use crate::{rig::Rig, samples::LONG, tally::Tally};

const FLOW: Orchestration<(), Vec<String>> = Orchestration::new("flow");
const SHOUT: Activity<String, String> = Activity::new("shout");

/// Adds `mark` to the input on the way in, and to the result on the way out.
fn marking(worker: WorkerBuilder, mark: &'static str) -> WorkerBuilder {
    worker.intercept(move |_, input, next| async move {
        let output = next.run(Payload::new(&(input.decode::<String>()? + mark))?).await?;
        Ok(Payload::new(&(output.decode::<String>()? + mark))?)
    })
}

pub(crate) async fn interceptors_wrap_activities_in_order(rig: Rig) {
    rig.rule("The first interceptor is the outermost, and each can change, answer or fail a call.");
    let runs = Tally::default();
    let tally = runs.clone();
    let guard = rig.worker().intercept(|ctx: ActivityContext, input, next| async move {
        assert_eq!((ctx.name(), ctx.headers()["tenant"].as_str()), ("shout", "berlin"));
        let text: String = input.decode()?;
        match text.as_str() {
            "known" => Ok(Payload::new("cached")?),
            "barred" => Err(Failure::new("Barred", "not for this tenant")),
            "fatal" => panic!("a bug"),
            _ => next.run(input).await,
        }
    });
    let worker = marking(guard, "a").activity(SHOUT, move |_, text: String| {
        tally.add(1);
        async move { Ok(text.to_uppercase()) }
    });
    let worker = marking(worker, "b").orchestration(FLOW, |ctx: Context, ()| async move {
        let mut outcomes = vec![ctx.call(SHOUT.local(), "local ".to_owned()).await?];
        for text in ["queued ", "known", "barred", "fatal"] {
            outcomes
                .push(ctx.call(SHOUT, text.to_owned()).await.unwrap_or_else(|failure| failure.kind().into()));
        }
        Ok(outcomes)
    });
    let _worker = worker.start().unwrap();
    let outcomes = rig.run(FLOW.header("tenant", "berlin"), ()).await;
    assert_eq!(outcomes, ["LOCAL ABba", "QUEUED ABba", "cached", "Barred", Failure::PANIC]);
    assert_eq!(runs.get(), 2);
}

pub(crate) async fn an_interceptor_may_wait_longer_than_a_lease(rig: Rig) {
    rig.rule("The lease is renewed while an interceptor holds an activity back, and the activity then runs.");
    let lease = Duration::from_secs(2);
    let worker = cast(rig.worker()).lease(lease).intercept(move |_, input, next| async move {
        tokio::time::sleep(lease * 3 / 2).await;
        next.run(input).await
    });
    let _worker = worker.activity(WORK, |_, ()| async { Ok("done".to_owned()) }).start().unwrap();
    assert_eq!(rig.run(JOB, ()).await, "done");
}

pub(crate) async fn every_call_of_a_client_is_intercepted_once(rig: Rig) {
    rig.rule("An interceptor sees each call once, with its verb, its instance and its outcome.");
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let client = rig.client.clone().intercept(move |call, next| {
        let (log, verb) = (log.clone(), call.verb());
        let id = call.instance_id().map(|id| id.as_str()).or(call.schedule_id()).map(str::to_owned);
        async move {
            let outcome = next.run(call).await;
            let word = if outcome.is_ok() { "ok" } else { "error" };
            log.lock().push(format!("{verb:?} {} {word}", id.as_deref().unwrap_or("-")));
            outcome
        }
    });
    let run = client.start(WAIT.id("a"), "1".to_owned()).await.unwrap();
    client.suspend("a").await.unwrap();
    client.resume("a").await.unwrap();
    client.raise("a", GO, "2".to_owned()).await.unwrap();
    let worker = cast(rig.worker()).start().unwrap();
    assert_eq!(run.result().await.unwrap(), "12");
    worker.shutdown().await;
    assert_eq!(client.wait("a").await.unwrap().status, Status::Completed);
    assert!(client.get("a").await.unwrap().is_some());
    assert!(!client.history("a").await.unwrap().is_empty());
    client.list().await.unwrap();
    client.query("b", Query::<(), ()>::new("state"), ()).await.unwrap_err();
    client.rewind("a").await.unwrap_err();
    client.rerun("a", 9).await.unwrap_err();
    client.restart("a").await.unwrap();
    client.cancel("a").await.unwrap();
    client.terminate("a").cascade().await.unwrap();
    assert_eq!(client.purge("a").await.unwrap(), 1);
    client.list().purge_all().await.unwrap();
    let schedules = client.schedules();
    schedules.create("s", Schedule::every(LONG), ECHO, String::new()).await.unwrap();
    assert!(schedules.get("s").await.unwrap().is_some());
    schedules.list().await.unwrap();
    schedules.pause("s").await.unwrap();
    schedules.resume("s").await.unwrap();
    schedules.trigger("t").await.unwrap_err();
    assert!(schedules.delete("s").await.unwrap());
    assert!(matches!(client.get("").await, Err(Error::Invalid(_))));
    let calls = "Start a ok, Suspend a ok, Resume a ok, Raise a ok, Result a ok, Wait a ok, Get a ok, History a ok, \
                 List - ok, Query b error, Rewind a error, Rerun a error, Restart a ok, Cancel a ok, Terminate a ok, \
                 Purge a ok, Purge - ok, CreateSchedule s ok, GetSchedule s ok, ListSchedules - ok, \
                 PauseSchedule s ok, ResumeSchedule s ok, TriggerSchedule t error, DeleteSchedule s ok, Get - error";
    assert_eq!(seen.lock().join(", "), calls);
}

fn setting(client: Client, key: &'static str, value: impl Into<String>) -> Client {
    let value = value.into();
    client.intercept(move |call: Call, next| next.run(call.header(key, value.clone())))
}

pub(crate) async fn an_interceptor_adds_headers_or_refuses(rig: Rig) {
    rig.rule("Interceptors run in order, add headers to whatever starts, and a refused call writes nothing.");
    let client = setting(setting(rig.client.clone(), "order", "first"), "order", "second");
    let client = client.intercept(|call, next| async move {
        let is_barred = call.instance_id().is_some_and(|id| id.starts_with("other/"));
        if is_barred || call.verb() == Verb::Terminate {
            return Err(Error::refused("not yours"));
        }
        next.run(call).await
    });
    let generated = client.start(ECHO.header("own", "kept"), String::new()).await.unwrap();
    client.raise("raised", GO, String::new()).or_start(WAIT, String::new()).await.unwrap();
    rig.client.start(ECHO.id("plain"), String::new()).await.unwrap();
    client.restart("plain").id("again").await.unwrap();
    for (id, count) in [(generated.id().as_str(), 2), ("raised", 1), ("again", 1)] {
        let terms = rig.client.get(id).await.unwrap().unwrap().summary.terms;
        assert_eq!((terms.headers()["order"].as_str(), terms.headers().len()), ("second", count));
    }

    client.schedules().create("hourly", Schedule::every(LONG), ECHO, String::new()).await.unwrap();
    assert_eq!(client.schedules().get("hourly").await.unwrap().unwrap().terms.headers()["order"], "second");

    assert!(matches!(client.list().terminate_all().await, Err(Error::Refused { .. })));
    let refused = client.start(ECHO.id("other/1"), String::new()).await.unwrap_err();
    assert_eq!(refused.to_string(), "the call was refused: not yours");
    assert!(matches!(client.terminate("plain").await, Err(Error::Refused { .. })));
    let bloated = setting(client, "large", "x".repeat(5000)).start(ECHO.id("large"), String::new()).await;
    assert!(bloated.unwrap_err().to_string().contains("the headers is too large"));
    for (id, status) in [("other/1", None), ("large", None), ("plain", Some(Status::Pending))] {
        assert_eq!(rig.client.get(id).await.unwrap().map(|instance| instance.status), status);
    }
}
