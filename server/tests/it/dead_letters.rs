//! The events and signals that an SDK leaves behind, sends too late, or sends twice.

use outlast_client::{DeadLetter, DeadLetterCause};
use outlast_server::proto::{orchestrator_action::Kind as Action, *};

use crate::{rig::*, worker::*};

async fn only_letter(rig: &Rig) -> DeadLetter {
    let read = async || rig.client.dead_letters().list().await.unwrap().dead_letters;
    let mut letters = until(async || Some(read().await).filter(|letters| !letters.is_empty())).await;
    assert_eq!(letters.len(), 1, "{letters:?}");
    letters.remove(0)
}

#[tokio::test]
async fn an_event_that_an_sdk_leaves_behind_at_continue_as_new_is_a_dead_letter() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, []).await;
    rig.caller.raise("a", "read").await;
    rig.caller.answer(&worker.turn().await, [(1, call("work", ""))]).await;
    let task = worker.task().await;
    rig.caller.raise("a", "left").await;
    rig.caller.answer(&worker.turn().await, []).await;
    rig.caller.finish(&task, "").await;
    let next = Action::CompleteOrchestration(completion(OrchestrationStatus::ContinuedAsNew, ""));
    rig.caller.answer(&worker.turn().await, [(2, next)]).await;
    let letter = only_letter(&rig).await;
    assert_eq!((&*letter.name, letter.cause), ("left", DeadLetterCause::Unconfirmed));

    rig.caller.answer(&worker.turn().await, []).await;
    rig.client.dead_letters().resend(letter.id).await.unwrap();
    assert_eq!(names(&worker.turn().await.request.new_events), ["OrchestratorStarted", "EventRaised"]);
}

#[tokio::test]
async fn an_event_that_is_still_queued_at_continue_as_new_reaches_the_next_execution() {
    let rig = Rig::new().await;
    rig.start("a", "flow").await;
    rig.caller.raise("a", "early").await;
    let mut worker = rig.caller.worker(8).await;
    let next = Action::CompleteOrchestration(completion(OrchestrationStatus::ContinuedAsNew, ""));
    rig.caller.answer(&worker.turn().await, [(1, next)]).await;
    rig.caller.answer(&worker.turn().await, []).await;
    let turn = worker.turn().await;
    assert_eq!(names(&turn.request.new_events), ["OrchestratorStarted", "EventRaised"]);
    rig.caller.answer(&turn, [(1, complete(""))]).await;
    rig.ended("a").await;
    rig.client.purge("a").await.unwrap();
    assert_eq!(rig.client.dead_letters().list().await.unwrap().dead_letters, []);
}

#[tokio::test]
async fn an_event_that_is_acknowledged_for_an_ended_instance_is_a_dead_letter() {
    let rig = Rig::new().await;
    rig.start("a", "flow").await;
    rig.client.terminate("a").await.unwrap();
    rig.caller.raise("a", "late").await;
    let letter = only_letter(&rig).await;
    assert_eq!((&*letter.target, &*letter.name, letter.cause), ("a", "late", DeadLetterCause::NoRecipient));
}

#[tokio::test]
async fn a_signal_that_an_sdk_sends_again_is_stored_once() {
    use outlast_core::backend::{Backend, Scan, Section};
    let rig = Rig::new().await;
    for request_id in ["1", "1", "2"] {
        let (instance_id, name, request_id) =
            ("@counter@a".to_owned(), "add".to_owned(), request_id.to_owned());
        rig.caller
            .tell("SignalEntity", SignalEntityRequest { instance_id, name, request_id, ..Default::default() })
            .await;
    }
    let inbox = Scan::new(outlast_client::InstanceId::new("@counter@a").unwrap(), 8);
    assert_eq!(rig.store.scan(Section::Inbox, inbox).await.unwrap().len(), 2);
}
