//! Two sidecars on one store, with every answer sent to the one that did not ask.

use outlast_client::Status;
use outlast_server::proto::*;

use crate::{rig::*, worker::*};

async fn runs_with_answers_elsewhere(request: GetWorkItemsRequest, sends_tokens: bool) {
    let rig = Rig::new().await;
    let (twin, mut worker) = (rig.twin().await, rig.caller.worker_asking(request).await);
    let kept = |token: String| if sends_tokens { token } else { String::new() };
    twin.start("a", "flow").await;
    let mut turn = worker.turn().await;
    for id in 1..=3 {
        twin.caller
            .answer(&Turn { token: kept(turn.token.clone()), ..turn }, [(id, call("work", "1"))])
            .await;
        let task = worker.task().await;
        twin.caller.finish(&Task { token: kept(task.token.clone()), ..task }, &id.to_string()).await;
        turn = worker.turn().await;
        assert_eq!(turn.result(), (id, id.to_string()));
    }
    twin.caller.answer(&Turn { token: kept(turn.token.clone()), ..turn }, [(4, complete("9"))]).await;
    assert_eq!(rig.get("a").await.status, Status::Completed);
}

#[tokio::test]
async fn answers_at_another_sidecar_are_accepted_and_free_the_workers_only_slot() {
    runs_with_answers_elsewhere(asking(1), true).await;
}

#[tokio::test]
async fn answers_with_no_token_are_accepted_at_another_sidecar() {
    runs_with_answers_elsewhere(GetWorkItemsRequest::default(), false).await;
}

#[tokio::test]
async fn a_turn_that_is_read_again_takes_in_only_what_the_worker_saw() {
    let rig = Rig::new().await;
    let (twin, mut worker) = (rig.twin().await, rig.caller.worker(8).await);
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, []).await;
    rig.caller.raise("a", "seen").await;
    let turn = worker.turn().await;
    rig.caller.raise("a", "unseen").await;
    for _ in 0..2 {
        twin.caller.answer(&turn, []).await;
    }
    let next = worker.turn().await;
    assert!(next.request.past_events.ends_with(&turn.request.new_events));
    assert!(
        matches!(&next.news()[..], [history_event::Kind::EventRaised(raised)] if raised.name == "unseen")
    );
}

#[tokio::test]
async fn answers_are_accepted_after_the_sidecar_that_asked_has_died() {
    let rig = Rig::new().await;
    let (twin, mut worker) = (rig.twin().await, rig.caller.worker(8).await);
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, call("work", "1"))]).await;
    let task = worker.task().await;
    rig.start("b", "flow").await;
    let turn = worker.turn().await;
    rig.serving.abort();
    assert!(soon(worker.0.message()).await.is_err());

    twin.caller.answer(&turn, [(1, complete("1"))]).await;
    assert_eq!(twin.get("b").await.status, Status::Completed);
    twin.caller.finish(&task, "once").await;
    assert_eq!(twin.caller.worker(8).await.turn().await.result(), (1, "once".to_owned()));
}
