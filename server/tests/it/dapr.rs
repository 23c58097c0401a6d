//! What only Dapr's dialect has.

use outlast_client::Status;
use outlast_core::backend::{Backend, Scan, Section};
use outlast_server::proto::{dapr_action::Kind as Action, history_event::Kind as Event, *};
use prost::Message;
use tonic::Code;

use crate::{rig::*, worker::*};

async fn connect(caller: &Caller, capability: DaprCapability) -> Worker {
    caller
        .worker_asking(GetWorkItemsRequest {
            dapr_capabilities: vec![capability.into()],
            ..Default::default()
        })
        .await
}

fn response(turn: &Turn, actions: impl IntoIterator<Item = (i32, Action)>) -> DaprResponse {
    DaprResponse {
        instance_id: turn.request.instance_id.clone(),
        actions: actions
            .into_iter()
            .map(|(id, kind)| DaprAction { id, kind: Some(kind), router: None })
            .collect(),
        completion_token: turn.token.clone(),
        ..Default::default()
    }
}

async fn answer(rig: &Rig, turn: &Turn, actions: impl IntoIterator<Item = (i32, Action)>) {
    rig.caller.tell("CompleteOrchestratorTask", response(turn, actions)).await;
}

fn task(name: &str) -> Action {
    let (name, task_execution_id) = (name.to_owned(), "run-1".to_owned());
    Action::ScheduleTask(DaprTaskAction {
        name,
        task_execution_id,
        input: Some("1".to_owned()),
        ..Default::default()
    })
}

fn done() -> Action {
    Action::CompleteWorkflow(completion(OrchestrationStatus::Completed, "1"))
}

fn version(patches: &[&str]) -> Option<WorkflowVersion> {
    Some(WorkflowVersion {
        name: Some("v2".to_owned()),
        patches: patches.iter().map(|&patch| patch.to_owned()).collect(),
    })
}

#[tokio::test]
async fn execution_ids_and_timer_origins_come_back_and_the_last_timer_of_all_is_never_armed() {
    let rig = Rig::new().await;
    let mut worker = connect(&rig.caller, DaprCapability::HealthPing).await;
    rig.start("a", "flow").await;
    let (fire_at, name) =
        (Some(prost_types::Timestamp { seconds: 253_402_300_799, nanos: 999_999_999 }), Some("t".to_owned()));
    let subject = TimerOrigin { subject: "approval".to_owned() };
    let origin = Some(create_timer_action::Origin::ExternalEvent(subject.clone()));
    let timer = Action::CreateTimer(CreateTimerAction { fire_at, name: name.clone(), origin });
    answer(&rig, &worker.turn().await, [(1, timer), (2, task("work"))]).await;
    let task = worker.task().await;
    assert_eq!(task.request.tags_or_execution_id, [b"run-1"]);
    assert_eq!(
        rig.store.scan(Section::Inbox, Scan::new(rig.get("a").await.id.clone(), 9)).await.unwrap(),
        []
    );

    rig.caller.finish(&task, "1").await;
    let turn = worker.turn().await;
    let origin = Some(timer_created_event::Origin::ExternalEvent(subject));
    assert_eq!(
        turn.request.past_events[2].kind,
        Some(Event::TimerCreated(TimerCreatedEvent { fire_at, name, origin }))
    );
    assert!(matches!(&turn.news()[..], [Event::TaskCompleted(done)] if done.task_execution_id == "run-1"));
}

#[tokio::test]
async fn patches_are_kept_with_their_turn_and_code_that_lacks_one_stalls_until_a_worker_has_it() {
    let rig = Rig::new().await;
    let mut worker = connect(&rig.caller, DaprCapability::HealthPing).await;
    rig.start("a", "flow").await;
    for patches in [&["p"][..], &["p", "q"]] {
        let response = DaprResponse { version: version(patches), ..response(&worker.turn().await, []) };
        rig.caller.tell("CompleteWorkflowTask", response).await;
        rig.caller.raise("a", "go").await;
    }
    let turn = worker.turn().await;
    rig.caller
        .tell("CompleteWorkflowTask", DaprResponse { version: version(&["q"]), ..response(&turn, []) })
        .await;
    let reason = rig.reaches("a", Status::Stalled).await.stall_reason.clone().unwrap();
    assert_eq!(reason, r#"the history has the patches ["p", "q"], and the code now takes ["q"]"#);
    assert_eq!(rig.caller.state("a").await.orchestration_status(), OrchestrationStatus::Stalled);
    let history = rig.caller.call::<HistoryChunk>("GetInstanceHistory", naming("a")).await.unwrap().events;
    assert_eq!(names(&history).last().unwrap(), "ExecutionStalled");

    let again = worker.turn().await;
    let versions = again.request.past_events.iter().filter_map(|event| match &event.kind {
        Some(Event::OrchestratorStarted(started)) => started.version.clone(),
        _ => None,
    });
    let later = WorkflowVersion { name: None, patches: vec!["q".to_owned()] };
    assert_eq!(
        (versions.collect::<Vec<_>>(), again.news()),
        (vec![version(&["p"]).unwrap(), later], turn.news())
    );
    let mended = DaprResponse { version: version(&["p", "q"]), ..response(&again, [(1, done())]) };
    rig.caller.tell("CompleteWorkflowTask", mended).await;
    assert_eq!(rig.get("a").await.status, Status::Completed);
}

#[tokio::test]
async fn a_worker_that_lacks_the_version_stalls_the_instance() {
    let rig = Rig::new().await;
    let mut worker = connect(&rig.caller, DaprCapability::HealthPing).await;
    rig.start("a", "flow").await;
    rig.caller
        .tell(
            "CompleteWorkflowTask",
            DaprResponse { version: version(&[]), ..response(&worker.turn().await, []) },
        )
        .await;
    rig.caller.raise("a", "go").await;
    answer(&rig, &worker.turn().await, [(1, Action::WorkflowVersionNotAvailable(Default::default()))]).await;
    let reason = rig.reaches("a", Status::Stalled).await.stall_reason.clone();
    assert_eq!(reason.as_deref(), Some(r#"the worker lacks the workflow's version "v2""#));
}

#[tokio::test]
async fn a_worker_that_keeps_histories_is_sent_only_the_rest() {
    let rig = Rig::new().await;
    let (mut worker, mut kept) = (connect(&rig.caller, DaprCapability::StatefulHistory).await, Vec::new());
    rig.start("a", "flow").await;
    for _ in 0..4 {
        let turn = worker.turn().await;
        assert_eq!(turn.request.cached_history.unwrap_or_default().event_count as usize, kept.len());
        kept.extend(turn.request.past_events.clone());
        if !kept.is_empty() {
            assert_eq!(
                rig.caller.call::<HistoryChunk>("GetInstanceHistory", naming("a")).await.unwrap().events,
                kept
            );
        }
        answer(&rig, &turn, []).await;
        rig.caller.raise("a", "go").await;
    }
    assert_eq!(kept.len(), 6);
}

#[tokio::test]
async fn work_is_routed_by_app_id() {
    let rig = Rig::with(|sidecar| sidecar.queue("shop")).await;
    let mut shop = connect(&rig.caller, DaprCapability::HealthPing).await;
    let mut bank = connect(&rig.caller.header("dapr-app-id", "bank"), DaprCapability::HealthPing).await;
    rig.start("a", "flow").await;
    let turn = shop.turn().await;
    assert_eq!(
        TaskRouter::decode(turn.request.new_events[1].router_or_rewound()).unwrap().source_app_id,
        "shop"
    );
    let mut response = response(&turn, [(1, task("charge")), (2, task("pack"))]);
    response.actions[0].router =
        Some(TaskRouter { target_app_id: Some("bank".to_owned()), ..Default::default() });
    rig.caller.tell("CompleteWorkflowTask", response).await;
    assert_eq!((&*bank.task().await.request.name, &*shop.task().await.request.name), ("charge", "pack"));
}

#[tokio::test]
async fn a_detached_workflow_has_no_parent() {
    let rig = Rig::new().await;
    let mut worker = connect(&rig.caller, DaprCapability::HealthPing).await;
    rig.start("a", "flow").await;
    let detached =
        DaprDetachedAction { instance_id: "b".to_owned(), name: "flow".to_owned(), ..Default::default() };
    answer(&rig, &worker.turn().await, [(1, Action::CreateDetachedWorkflow(detached)), (2, done())]).await;
    assert_eq!(worker.turn().await.request.instance_id, "b");
    assert_eq!(
        (rig.get("b").await.parent.clone(), rig.client.purge("a").cascade().await.unwrap()),
        (None, 1)
    );
}

#[tokio::test]
async fn a_rerun_keeps_what_came_before_its_event_and_takes_a_new_input() {
    let rig = Rig::new().await;
    let mut worker = connect(&rig.caller, DaprCapability::HealthPing).await;
    rig.start("a", "flow").await;
    let rerun = |event_id| RerunRequest {
        source_instance_id: "a".to_owned(),
        event_id,
        new_instance_id: Some("b".to_owned()),
        input: Some("7".to_owned()),
        overwrite_input: true,
        ..Default::default()
    };
    for (id, name) in [(1, "first"), (2, "second")] {
        answer(&rig, &worker.turn().await, [(id, task(name))]).await;
        rig.caller.finish(&worker.task().await, "1").await;
    }
    assert_eq!(rig.caller.refusal("RerunWorkflowFromEvent", rerun(2)).await.code(), Code::InvalidArgument);
    answer(&rig, &worker.turn().await, [(3, done())]).await;
    assert_eq!(rig.caller.refusal("RerunWorkflowFromEvent", rerun(9)).await.code(), Code::NotFound);
    rig.caller.tell("RerunWorkflowFromEvent", rerun(2)).await;
    assert_eq!(rig.caller.refusal("RerunWorkflowFromEvent", rerun(2)).await.code(), Code::AlreadyExists);
    for _ in 0..2 {
        match worker.item().await.0 {
            work_item::Request::ActivityRequest(task) => {
                assert_eq!((&*task.name, task.input.as_deref()), ("second", Some("7")))
            }
            work_item::Request::OrchestratorRequest(turn) => {
                assert_eq!(
                    names(&turn.past_events)[3..],
                    ["OrchestratorStarted", "TaskCompleted", "TaskScheduled"]
                );
            }
            other => panic!("{other:?}"),
        }
    }
}
