//! What a worker is sent, and what becomes of its answers.

use outlast_client::{Payload, Status};
use outlast_core::backend::{Backend, Scan, Section};
use outlast_server::proto::{history_event::Kind as Event, orchestrator_action::Kind as Action, *};
use prost::Message;

use crate::{rig::*, worker::*};

#[tokio::test]
async fn a_history_has_the_layout_that_sdks_expect_and_keeps_absent_apart_from_empty() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    let first = worker.turn().await;
    assert_eq!(rig.get("a").await.status, Status::Pending);
    rig.caller.answer(&first, [(1, call("work", ""))]).await;
    let task = worker.task().await;
    assert_eq!(task.request.input.as_deref(), Some(""));
    rig.caller.finish(&task, "not JSON").await;

    let second = worker.turn().await;
    assert_eq!(second.request.past_events[..2], first.request.new_events);
    assert_eq!(second.result(), (1, "not JSON".to_owned()));
    rig.caller.answer(&second, [(2, complete(""))]).await;
    let state = rig.caller.state("a").await;
    assert_eq!((state.input, state.output.as_deref()), (None, Some("")));

    let request = StreamInstanceHistoryRequest { instance_id: "a".to_owned(), ..Default::default() };
    let events = rig.caller.call::<HistoryChunk>("StreamInstanceHistory", request).await.unwrap().events;
    let layout = [
        "OrchestratorStarted",
        "ExecutionStarted",
        "TaskScheduled",
        "OrchestratorStarted",
        "TaskCompleted",
        "ExecutionCompleted",
    ];
    assert_eq!(names(&events), layout);
    assert_eq!(events.iter().map(|event| event.event_id).collect::<Vec<_>>(), [-1, -1, 1, -1, -1, -1]);
}

#[tokio::test]
async fn a_retry_under_the_same_id_is_not_answered_by_a_repeat_of_the_attempt_before() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, call("work", "1"))]).await;
    let first = worker.task().await;
    rig.caller.fail(&first, error("no")).await;
    rig.caller.answer(&worker.turn().await, [(1, call("work", "1"))]).await;
    let second = worker.task().await;
    assert_eq!(second.request.task_id, 1);
    rig.caller.finish(&first, "stale").await;
    rig.caller.finish(&second, "fresh").await;
    assert_eq!(worker.turn().await.result(), (1, "fresh".to_owned()));
}

#[tokio::test]
async fn failures_tags_and_traces_come_back_as_they_were_sent() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    let trace =
        Some(TraceContext { trace_parent: "00-1-2-01".to_owned(), trace_state: Some("k=v".to_owned()) });
    let tags = [("shop".to_owned(), "berlin".to_owned())].into();
    let action = ScheduleTaskAction {
        name: "work".to_owned(),
        tags,
        parent_trace_context: trace.clone(),
        ..Default::default()
    };
    let span = Some(OrchestrationTraceContext { span_id: Some("abc".to_owned()), span_start_time: None });
    let response = worker.turn().await.response([(1, Action::ScheduleTask(action))]);
    rig.caller
        .tell(
            "CompleteOrchestratorTask",
            OrchestratorResponse { orchestration_trace_context: span.clone(), ..response },
        )
        .await;

    let task = worker.task().await;
    assert_eq!(task.request.parent_trace_context, trace);
    assert_eq!(Tag::decode(&task.request.tags_or_execution_id[0][..]).unwrap().value, "berlin");
    let inner = TaskFailureDetails {
        error_type: "Inner".to_owned(),
        properties: vec![b"\x0a\x01k".to_vec()],
        ..error("cause")
    };
    let failure = TaskFailureDetails {
        stack_trace: Some("at line 3".to_owned()),
        inner_failure: Some(Box::new(inner)),
        is_non_retriable: true,
        ..error("no")
    };
    rig.caller.fail(&task, failure.clone()).await;
    let turn = worker.turn().await;
    assert_eq!((turn.failure(), turn.request.orchestration_trace_context), ((1, failure), span));
}

#[tokio::test]
async fn a_timer_fires_with_its_exact_time_and_the_rest_go_with_the_instance() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    let at = |seconds| Some(prost_types::Timestamp { seconds, nanos: 123_456_789 });
    let timer =
        |seconds| Action::CreateTimer(CreateTimerAction { fire_at: at(seconds), ..Default::default() });
    rig.caller.answer(&worker.turn().await, [(1, timer(99_999_999_999)), (2, timer(1_000))]).await;
    let turn = worker.turn().await;
    assert_eq!(turn.news(), [Event::TimerFired(TimerFiredEvent { fire_at: at(1_000), timer_id: 2 })]);
    rig.caller.answer(&turn, [(3, complete("1"))]).await;
    let inbox = Scan::new(rig.ended("a").await.id.clone(), 9);
    assert_eq!(rig.store.scan(Section::Inbox, inbox).await.unwrap(), []);
}

#[tokio::test]
async fn continue_as_new_delivers_carried_events_first_and_drops_late_results() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, call("slow", "1"))]).await;
    let late = worker.task().await;
    rig.caller.raise("a", "carried").await;
    let turn = worker.turn().await;
    rig.caller.raise("a", "meanwhile").await;
    rig.caller.finish(&late, "late").await;
    let carryover_events = turn.request.new_events[1..].to_vec();
    let again = CompleteOrchestrationAction {
        carryover_events,
        ..completion(OrchestrationStatus::ContinuedAsNew, "2")
    };
    rig.caller.answer(&turn, [(2, Action::CompleteOrchestration(again))]).await;

    let next = worker.turn().await;
    let [Event::ExecutionStarted(started), Event::EventRaised(first), Event::EventRaised(second)] =
        &next.news()[..]
    else {
        panic!("{:?}", next.news())
    };
    assert_eq!((started.input.as_deref(), &*first.name, &*second.name), (Some("2"), "carried", "meanwhile"));
    assert_ne!(next.request.execution_id, turn.request.execution_id);
    assert_eq!(next.request.past_events, []);
}

#[tokio::test]
async fn a_suspension_voids_the_turn_that_is_out_and_never_reaches_a_worker() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, []).await;
    rig.caller.raise("a", "go").await;
    let voided = worker.turn().await;
    for method in ["SuspendInstance", "SuspendInstance"] {
        rig.caller.tell(method, naming("a")).await;
    }
    rig.caller.answer(&voided, [(1, complete("1"))]).await;
    assert_eq!(rig.get("a").await.status, Status::Suspended);
    rig.caller.tell("ResumeInstance", naming("a")).await;
    let again = worker.turn().await;
    assert_eq!((again.news(), again.request.past_events), (voided.news(), voided.request.past_events));
}

#[tokio::test]
async fn a_forced_rewind_hides_the_forgotten_steps_from_an_sdk() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, call("charge", "1"))]).await;
    rig.caller.fail(&worker.task().await, error("declined")).await;
    rig.caller.answer(&worker.turn().await, [(2, call("apologise", "1"))]).await;
    rig.caller.finish(&worker.task().await, "1").await;
    let failure_details = Some(error("task #1 failed: declined"));
    let failed =
        CompleteOrchestrationAction { failure_details, ..completion(OrchestrationStatus::Failed, "") };
    rig.caller.answer(&worker.turn().await, [(3, Action::CompleteOrchestration(failed))]).await;
    drop(worker);

    rig.client.rewind("a").step(1).force().await.unwrap();
    let activities = vec![WorkItemFilter { name: "charge".to_owned(), versions: Vec::new() }];
    let work_item_filters = Some(WorkItemFilters { activities, ..Default::default() });
    let mut charger = rig.caller.worker_asking(GetWorkItemsRequest { work_item_filters, ..asking(8) }).await;
    rig.caller.finish(&charger.task().await, "paid").await;
    let turn = rig.caller.worker(8).await.turn().await;
    assert_eq!(turn.result(), (1, "paid".to_owned()));
    assert!(
        !names(&turn.request.past_events)
            .iter()
            .any(|name| name.ends_with("Failed") || name.ends_with("Completed"))
    );
}

#[tokio::test]
async fn a_cancellation_ends_the_instance_since_the_protocol_cannot_tell_its_code() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    let response =
        OrchestratorResponse { custom_status: Some("7".to_owned()), ..worker.turn().await.response([]) };
    rig.caller.tell("CompleteOrchestratorTask", response).await;
    rig.client.cancel("a").await.unwrap();
    let ended = rig.ended("a").await;
    assert_eq!((ended.status, &ended.custom_status), (Status::Cancelled, &Payload::new(&7).unwrap()));
    assert_eq!(rig.caller.state("a").await.orchestration_status(), OrchestrationStatus::Terminated);
}

#[tokio::test]
async fn a_long_history_is_left_for_a_worker_that_can_stream_it() {
    let rig = Rig::new().await;
    let capabilities = vec![WorkerCapability::HistoryStreaming.into()];
    let mut worker = rig.caller.worker_asking(GetWorkItemsRequest { capabilities, ..asking(8) }).await;
    rig.start("a", "flow").await;
    let mut turn = worker.turn().await;
    for id in 1..=5 {
        rig.caller.answer(&turn, [(id, call("work", "1"))]).await;
        rig.caller.finish(&worker.task().await, &"x".repeat(1 << 20)).await;
        turn = worker.turn().await;
    }
    assert!(turn.request.requires_history_streaming && turn.request.past_events.is_empty());
    let (instance_id, execution_id) = ("a".to_owned(), turn.request.execution_id);
    let request = StreamInstanceHistoryRequest { instance_id, execution_id, for_work_item_processing: true };
    let (mut chunks, mut events) =
        (rig.caller.stream::<HistoryChunk>("StreamInstanceHistory", request).await.unwrap(), 0);
    while let Some(chunk) = chunks.message().await.unwrap() {
        assert!(chunk.encoded_len() < 4 << 20);
        events += chunk.events.len();
    }
    assert_eq!(events, 15);
}
