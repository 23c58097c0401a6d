//! Queries.

use std::{sync::Arc, time::Duration};

use outlast_client::{Client, Error, Status};
use outlast_core::limits::QUERY_BYTES;
use outlast_worker::{Context, Orchestration, Query, Result};
use parking_lot::Mutex;

use super::cast::{GO, Latch, WORK, assert_gone};
use crate::rig::Rig;

const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
const HEARD: Query<String, String> = Query::new("heard");
const SLOW_STORE: Duration = Duration::from_secs(300);

/// Keeps an activity busy, and gathers events until an empty one.
async fn listener(ctx: Context, (): ()) -> Result<()> {
    let heard = Arc::new(Mutex::new(String::new()));
    let (shown, meddler) = (heard.clone(), ctx.clone());
    ctx.on_query(HEARD, move |prefix| Ok(prefix + shown.lock().as_str()));
    ctx.on_query(Query::<(), ()>::new("fails"), |()| Err("on purpose".into()));
    ctx.on_query(Query::<(), ()>::new("meddles"), move |()| meddler.send("flow", GO, String::new()));
    drop(ctx.call(WORK, ()));
    loop {
        match ctx.wait(GO).await?.as_str() {
            "" => return Ok(()),
            text => heard.lock().push_str(text),
        }
    }
}

pub(crate) async fn a_query_reads_state_and_leaves_no_trace(rig: Rig) {
    rig.rule(
        "A query from any process sees the events raised before it, even when every activity slot is taken.",
    );
    let latch = Latch::default();
    let _worker =
        latch.work(rig.worker(), "").max_activities(1).orchestration(FLOW, listener).start().unwrap();
    let other = Client::new(rig.connect().await).patience(SLOW_STORE);
    let ask = async |prefix: &str| other.query("flow", HEARD, prefix.into()).timeout(SLOW_STORE).await;
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.client.raise("flow", GO, "a".into()).await.unwrap();
    assert_eq!(ask(">").await.unwrap(), ">a");
    latch.started.reaches(1).await;

    rig.rule("A query changes no history, and works on a suspended instance and on one that has ended.");
    rig.client.suspend("flow").await.unwrap();
    let before = rig.client.history("flow").await.unwrap();
    let largest = "x".repeat(QUERY_BYTES - 3);
    assert!(ask(&largest).await.unwrap() == largest.clone() + "a", "the largest answer differs");
    assert!(matches!(ask(&(largest.clone() + "x")).await, Err(Error::QueryFailed { .. })));
    assert!(matches!(ask(&(largest + "xx")).await, Err(Error::Invalid(_))));
    for (query, part) in [
        ("unknown", r#"only ["fails", "heard", "meddles"]"#),
        ("fails", "on purpose"),
        ("meddles", "may only read"),
    ] {
        let error =
            other.query("flow", Query::<(), ()>::new(query), ()).timeout(SLOW_STORE).await.unwrap_err();
        assert!(matches!(error, Error::QueryFailed { .. }) && error.to_string().contains(part), "{error}");
    }
    assert_eq!(rig.client.history("flow").await.unwrap(), before);
    rig.client.resume("flow").await.unwrap();
    latch.released.add(1);
    rig.client.raise("flow", GO, String::new()).await.unwrap();
    rig.status("flow", Status::Completed).await;
    assert_eq!(ask("").await.unwrap(), "a");
    assert_gone(&rig, &[]).await;
}

pub(crate) async fn a_query_with_no_worker_says_so(rig: Rig) {
    rig.rule("With no worker up, a query's error says so, and nothing is left behind.");
    let ask = || rig.client.query("flow", HEARD, String::new()).timeout(Duration::from_millis(100));
    assert!(matches!(ask().await, Err(Error::NotFound { .. })));
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    let error = ask().await.unwrap_err();
    assert!(matches!(error, Error::NoWorker { .. }) && error.to_string().contains("no worker"), "{error}");
    rig.client.terminate("flow").await.unwrap();
    assert_gone(&rig, &[]).await;
}
