//! Idempotency keys on events and signals, and events from `or_start` that come too late for a run.

use std::time::Duration;

use futures_util::future::join_all;
use outlast_client::{DeadLetterCause, Error, IfExists, Status, moving::Mover};
use outlast_worker::{Context, Orchestration};

use super::{
    cast::{ECHO, GO, Latch, WAIT, WORK, assert_gone, cast},
    letters::{assert_kept, letters},
    lists::{CLEAR, PUSH, grown_to, lists, signal, summary_when},
};
use crate::{rig::Rig, samples::random_text};

pub(crate) async fn an_event_that_is_raised_again_with_its_key_does_nothing(rig: Rig) {
    rig.rule("Of the events that have one key, one is delivered, and each call succeeds.");
    const PAIR: Orchestration<(), Vec<String>> = Orchestration::new("pair");
    let (client, large) = (&rig.client, random_text(40_000));
    let raise = |key: &str, text: &str| client.raise("pair", GO, text.to_owned()).key(key).into_future();
    assert!(matches!(raise("first", "lost").await, Err(Error::NotFound { .. })));
    assert!(matches!(raise("", "").await, Err(Error::Invalid(_))));
    client.start(PAIR.id("pair"), ()).await.unwrap();
    join_all([(); 4].map(|()| raise("first", &large))).await.into_iter().for_each(Result::unwrap);
    raise("second", "b").await.unwrap();
    let pair = |ctx: Context, ()| ctx.all([ctx.wait(GO), ctx.wait(GO)]);
    let worker = cast(rig.worker()).orchestration(PAIR, pair).start().unwrap();
    assert!(rig.result::<Vec<String>>("pair").await == [&large, "b"], "the events differ");

    rig.rule(
        "A key outlasts the end, a replace and a purge of its instance. One that was refused stays free.",
    );
    raise("first", "ended").await.unwrap();
    assert!(matches!(raise("third", "ended").await, Err(Error::Ended { .. })));
    client.start(WAIT.id("pair"), String::new()).if_exists(IfExists::Replace).await.unwrap();
    raise("second", "replaced").await.unwrap();
    raise("third", "c").await.unwrap();
    assert_eq!(rig.result::<String>("pair").await, "c");
    client.purge("pair").await.unwrap();
    raise("first", "purged").await.unwrap();
    client.raise("pair", GO, String::new()).key("third").or_start(WAIT, String::new()).await.unwrap();
    assert_eq!(client.get("pair").await.unwrap(), None);
    letters(&rig, "pair", 0).await;

    rig.rule("The key of an event that starts its instance counts too, and keys move with their hub.");
    let start =
        |rig: &Rig| rig.client.raise("once", GO, "!".to_owned()).key("k").or_start(WAIT, String::new());
    join_all([(); 3].map(|()| start(&rig).into_future())).await.into_iter().for_each(Result::unwrap);
    assert_eq!(rig.result::<String>("once").await, "!");
    worker.shutdown().await;
    let target = rig.other_hub().await;
    Mover::new(rig.connect().await).listen_for(Duration::ZERO).move_to(target.connect().await).await.unwrap();
    start(&target).await.unwrap();
    target.client.raise("pair", GO, String::new()).key("second").await.unwrap();
    assert_eq!(target.status("once", Status::Completed).await.execution.number(), 0);
    letters(&target, "once", 0).await;
}

pub(crate) async fn a_signal_that_is_sent_again_with_its_key_does_nothing(rig: Rig) {
    rig.rule("Of the signals that have one key, one runs, even if the entity is cleaned away in between.");
    let (entities, _worker) = (rig.client.entities(), lists(rig.worker()).start().unwrap());
    let once = |entity: &str, key: &'static str| entities.signal_once(PUSH.key(entity), key.to_owned(), key);
    join_all([(); 4].map(|()| once("x", "a"))).await.into_iter().for_each(Result::unwrap);
    once("x", "b").await.unwrap();
    once("y", "a").await.unwrap();
    assert_eq!(grown_to(&rig, "x", 2).await, ["a", "b"]);
    assert_eq!(grown_to(&rig, "y", 1).await, ["a"]);
    entities.signal(CLEAR.key("x"), ()).await.unwrap();
    summary_when(&rig, "x", |entity| !entity.has_state).await;
    rig.until("the clean-up", || async { (entities.clean().await.unwrap().removed == 1).then_some(()) })
        .await;
    once("x", "a").await.unwrap();
    signal(&rig, "x", "new").await;
    assert_eq!(grown_to(&rig, "x", 1).await, ["new"]);
}

pub(crate) async fn an_event_from_or_start_that_comes_too_late_starts_the_next_run(rig: Rig) {
    rig.rule("Events from `or_start` that come during the last activity each get a run, in order.");
    const HANDLE: Orchestration<String, ()> = Orchestration::new("handle");
    let (client, latch) = (&rig.client, Latch::default());
    let handle = |ctx: Context, run: String| async move {
        let text = ctx.wait(GO).await?;
        ctx.signal(PUSH.key("log"), format!("{run}: {text}"))?;
        ctx.call(WORK, ()).await.map(drop)
    };
    let worker = latch.work(lists(cast(rig.worker())), "").orchestration(HANDLE, handle);
    let _worker = worker.start().unwrap();
    client.start(HANDLE.id("flow"), "run a".to_owned()).await.unwrap();
    client.raise("flow", GO, "a".to_owned()).await.unwrap();
    latch.started.reaches(1).await;
    for text in ["b", "c"] {
        client.raise("flow", GO, text.to_owned()).or_start(HANDLE, format!("run {text}")).await.unwrap();
    }
    latch.released.add(1);
    assert_eq!(grown_to(&rig, "log", 3).await, ["run a: a", "run b: b", "run c: c"]);
    rig.result::<()>("flow").await;
    letters(&rig, "flow", 0).await;
}

pub(crate) async fn an_event_from_or_start_starts_at_most_one_run(rig: Rig) {
    rig.rule("If the run that an event has started does not read it either, the event is a dead letter.");
    let client = &rig.client;
    let first = client.start(ECHO.id("flow"), "first".to_owned()).await.unwrap();
    client.raise("flow", GO, "plain".to_owned()).await.unwrap();
    client.raise("flow", GO, "late".to_owned()).or_start(ECHO, "second".to_owned()).await.unwrap();
    let _worker = cast(rig.worker()).start().unwrap();
    assert_kept(&rig, "flow", DeadLetterCause::Unread, &["plain", "late"]).await;
    assert_eq!(rig.result::<String>("flow").await, "second");

    rig.rule("A handle to the run before still gives that run's result.");
    assert_eq!(first.result().await.unwrap(), "first");
    client.purge("flow").await.unwrap();
    assert_gone(&rig, &["flow"]).await;
}
