//! Over gRPC, what could repeat an effect is refused, and no child runs on unless that was asked for.

use outlast_client::Status;
use outlast_server::proto::{orchestrator_action::Kind as Action, *};
use tonic::Code;

use crate::{rig::*, worker::*};

fn failing() -> Action {
    let failed = completion(OrchestrationStatus::Failed, "");
    Action::CompleteOrchestration(CompleteOrchestrationAction {
        failure_details: Some(error("no")),
        ..failed
    })
}

#[tokio::test]
async fn a_restart_is_refused_after_a_step_that_may_have_been_a_refund() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, call("charge", "1"))]).await;
    rig.caller.finish(&worker.task().await, "1").await;
    rig.caller.answer(&worker.turn().await, [(2, call("ship", "1"))]).await;
    rig.caller.fail(&worker.task().await, error("no")).await;
    rig.caller.answer(&worker.turn().await, [(3, call("refund", "1"))]).await;
    rig.caller.finish(&worker.task().await, "1").await;
    rig.caller.answer(&worker.turn().await, [(4, failing())]).await;
    for restart_with_new_instance_id in [false, true] {
        let request = RestartInstanceRequest { instance_id: "a".to_owned(), restart_with_new_instance_id };
        let refusal = rig.caller.refusal("RestartInstance", request).await;
        assert_eq!(refusal.code(), Code::FailedPrecondition);
        assert!(refusal.message().contains("\"refund\" (step 3)"), "{refusal}");
    }
}

#[tokio::test]
async fn a_rewind_is_refused_if_it_would_repeat_a_purged_child() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, child("payment", "pay", "1"))]).await;
    rig.caller.answer(&worker.turn().await, [(1, call("charge", "1"))]).await;
    rig.caller.finish(&worker.task().await, "1").await;
    rig.caller.answer(&worker.turn().await, [(2, failing())]).await;
    rig.caller.answer(&worker.turn().await, [(2, failing())]).await;
    rig.client.purge("payment").await.unwrap();
    let refusal = rig.caller.refusal("RewindInstance", naming("a")).await;
    assert_eq!(refusal.code(), Code::FailedPrecondition);
    assert!(refusal.message().contains("\"pay\" (step 1)"), "{refusal}");
}

#[tokio::test]
async fn a_terminate_that_is_not_recursive_lets_a_child_run_on() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, child("payment", "pay", "1"))]).await;
    rig.caller.answer(&worker.turn().await, []).await;
    let terminate = TerminateRequest { instance_id: "a".to_owned(), output: None, recursive: false };
    rig.caller.tell("TerminateInstance", terminate).await;
    assert_eq!(rig.ended("a").await.status, Status::Terminated);
    rig.caller.raise("payment", "go").await;
    rig.caller.answer(&worker.turn().await, [(1, complete("1"))]).await;
    assert_eq!(rig.ended("payment").await.status, Status::Completed);
}
