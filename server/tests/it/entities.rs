//! Entities whose code is a guest, and guests that use Rust's.

use outlast_server::proto::{
    history_event::Kind as Event, orchestrator_action::Kind as Action, work_item::Request, *,
};
use outlast_worker::{Entity, Operation, Orchestration};
use tonic::Code;

use crate::{rig::*, worker::*};

const COUNTER: Entity<i64> = Entity::new("counter");
const ADD: Operation<i64, i64, i64> = COUNTER.operation("add");

fn signal(id: &str, input: &str) -> SignalEntityRequest {
    let (instance_id, name, input) = (id.to_owned(), "add".to_owned(), Some(input.to_owned()));
    SignalEntityRequest { instance_id, name, input, ..Default::default() }
}

async fn batch(worker: &mut Worker) -> (EntityRequest, String) {
    match worker.item().await {
        (Request::EntityRequestV2(request), token) => (request, token),
        (other, _) => panic!("expected a batch, and got {other:?}"),
    }
}

/// Each operation returns the new state.
fn done((request, token): &(EntityRequest, String), state: Option<&str>) -> EntityBatchResult {
    let entity_state = state.map(str::to_owned);
    let success = operation_result::Kind::Success(OperationResultSuccess { result: entity_state.clone() });
    let results = vec![OperationResult { kind: Some(success) }; request.operation_requests.len()];
    EntityBatchResult { results, entity_state, completion_token: token.clone(), ..Default::default() }
}

async fn get(rig: &Rig, id: &str) -> Option<EntityMetadata> {
    let request = GetEntityRequest { instance_id: id.to_owned(), include_state: true };
    rig.caller.call::<GetEntityResponse>("GetEntity", request).await.unwrap().entity
}

#[tokio::test]
async fn a_batch_is_committed_once_by_whichever_sidecar_has_its_result() {
    let rig = Rig::new().await;
    rig.caller.tell("SignalEntity", signal("@Counter@A", "1")).await;
    rig.caller.tell("SignalEntity", signal("@counter@A", "2")).await;
    let (twin, mut worker) = (rig.twin().await, rig.caller.worker(8).await);
    let first = batch(&mut worker).await;
    assert_eq!((first.0.instance_id.as_str(), first.0.operation_requests.len()), ("@counter@A", 2));
    assert_eq!(get(&rig, "@counter@A").await, None);
    rig.caller.tell("SignalEntity", signal("@counter@A", "4")).await;
    twin.caller.tell("CompleteEntityTask", done(&first, Some("3"))).await;
    rig.caller.tell("CompleteEntityTask", done(&first, Some("99"))).await;
    let second = batch(&mut worker).await;
    assert_eq!((second.0.entity_state.as_deref(), second.0.operation_requests.len()), (Some("3"), 1));
    rig.caller.tell("CompleteEntityTask", done(&second, Some("7"))).await;
    assert_eq!(rig.client.entities().state(COUNTER.key("A")).await.unwrap(), Some(7));
}

#[tokio::test]
async fn a_batch_comes_again_after_a_broken_stream_a_failure_or_too_few_results() {
    let rig = Rig::new().await;
    rig.caller.tell("SignalEntity", signal("@counter@a", "1")).await;
    batch(&mut rig.caller.worker(8).await).await;
    let mut worker = rig.caller.worker(8).await;
    let failed = EntityBatchResult {
        failure_details: Some(error("no")),
        ..done(&batch(&mut worker).await, Some("8"))
    };
    rig.caller.tell("CompleteEntityTask", failed).await;
    let short = EntityBatchResult { results: Vec::new(), ..done(&batch(&mut worker).await, Some("9")) };
    rig.caller.tell("CompleteEntityTask", short).await;
    let last = batch(&mut worker).await;
    assert_eq!((&last.0.entity_state, last.0.operation_requests.len()), (&None, 1));
}

#[tokio::test]
async fn each_language_calls_the_others_entities() {
    let (rig, flow) = (Rig::new().await, Orchestration::<(), i64>::new("rusts"));
    let foreign = Entity::<i64>::new("foreign").operation::<i64, i64>("add");
    let rust = outlast_worker::Worker::builder(rig.store.clone())
        .orchestration(flow.clone(), move |ctx, ()| ctx.call(foreign.clone().key("a"), 1))
        .operation(ADD, |counter, n| counter.set(&n).map(|()| n * 2));
    let (_rust, mut worker) = (rust.start().unwrap(), rig.caller.worker(8).await);
    let run = rig.client.start(flow, ()).await.unwrap();
    rig.caller.tell("CompleteEntityTask", done(&batch(&mut worker).await, Some("5"))).await;
    assert_eq!(soon(run.result()).await.unwrap(), 5);

    rig.start("a", "guests").await;
    let call = send_entity_message_action::Kind::EntityOperationCalled(EntityOperationCalledEvent {
        request_id: "mine".to_owned(),
        operation: "add".to_owned(),
        input: Some("4".to_owned()),
        target_instance_id: Some("@Counter@b".to_owned()),
        ..Default::default()
    });
    let call = Action::SendEntityMessage(SendEntityMessageAction { kind: Some(call) });
    rig.caller.answer(&worker.turn().await, [(1, call)]).await;
    let reply = EntityOperationCompletedEvent { request_id: "mine".to_owned(), output: Some("8".to_owned()) };
    assert_eq!(worker.turn().await.news(), [Event::EntityOperationCompleted(reply)]);
}

#[tokio::test]
async fn entities_are_found_in_pages_cleaned_and_deleted_with_the_hub() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    for (id, state) in
        [("@counter@a", Some("1")), ("@counter@b", Some("2")), ("@counter@c", None), ("@other@a", Some("3"))]
    {
        rig.caller.tell("SignalEntity", signal(id, "0")).await;
        rig.caller.tell("CompleteEntityTask", done(&batch(&mut worker).await, state)).await;
    }
    let (instance_id_starts_with, mut states) = (Some("Counter@".to_owned()), Vec::new());
    let mut query = EntityQuery {
        instance_id_starts_with,
        include_state: true,
        page_size: Some(1),
        ..Default::default()
    };
    while states.is_empty() || query.continuation_token.is_some() {
        let request = QueryEntitiesRequest { query: Some(query.clone()) };
        let page: QueryEntitiesResponse = rig.caller.call("QueryEntities", request).await.unwrap();
        states.extend(page.entities.into_iter().map(|entity| entity.serialized_state.unwrap()));
        query.continuation_token = page.continuation_token;
    }
    states.sort();
    assert_eq!(states, ["1", "2"]);
    let clean = CleanEntityStorageRequest { remove_empty_entities: true, ..Default::default() };
    let cleaned: CleanEntityStorageResponse = rig.caller.call("CleanEntityStorage", clean).await.unwrap();
    assert_eq!(cleaned.empty_entities_removed, 1);
    rig.caller.tell("DeleteTaskHub", ()).await;
    assert_eq!(rig.client.entities().list().with_empty().await.unwrap().entities, []);
}

#[tokio::test]
async fn a_bad_id_or_token_is_refused() {
    let rig = Rig::new().await;
    for id in ["counter", "@counter", "@@key"] {
        assert_eq!(rig.caller.refusal("SignalEntity", signal(id, "1")).await.code(), Code::InvalidArgument);
    }
    assert_eq!(
        rig.caller.refusal("CompleteEntityTask", EntityBatchResult::default()).await.code(),
        Code::InvalidArgument
    );
    assert_eq!(rig.client.entities().list().with_empty().await.unwrap().entities, []);
}

#[tokio::test]
async fn an_operation_that_is_too_large_for_its_workers_fails_and_the_next_one_runs() {
    let (rig, flow) = (Rig::new().await, Orchestration::<(), String>::new("rusts"));
    let add = Entity::<i64>::new("foreign").operation::<String, i64>("add");
    let rust =
        outlast_worker::Worker::builder(rig.store.clone()).orchestration(flow.clone(), move |ctx, ()| {
            let target = add.clone().key("a");
            async move {
                let failure = ctx.call(target.clone(), "x".repeat(5 << 20)).await.unwrap_err();
                ctx.call(target, "small".to_owned()).await.map(|_| failure.message().to_owned())
            }
        });
    let _rust = rust.start().unwrap();
    let run = rig.client.start(flow.id("a"), ()).await.unwrap();
    rig.reaches("a", outlast_client::Status::Running).await;
    for _ in 0..3 {
        batch(&mut rig.caller.worker(8).await).await;
    }
    let mut worker = rig.caller.worker(8).await;
    let next = batch(&mut worker).await;
    assert!(prost::Message::encoded_len(&next.0) < 1 << 20, "the large operation came a fourth time");
    rig.caller.tell("CompleteEntityTask", done(&next, Some("1"))).await;
    let reason = soon(run.result()).await.unwrap();
    assert!(reason.contains("grpc.max_receive_message_length"), "{reason}");
}

#[tokio::test]
async fn a_scheduled_signal_waits_for_its_time_and_an_abandoned_batch_comes_again() {
    let rig = Rig::new().await;
    let scheduled_time = Some(prost_types::Timestamp { seconds: 1 << 33, nanos: 0 });
    rig.caller
        .tell("SignalEntity", SignalEntityRequest { scheduled_time, ..signal("@counter@a", "1") })
        .await;
    rig.caller.tell("SignalEntity", signal("@counter@a", "2")).await;
    let mut worker = rig.caller.worker(8).await;
    let (first, completion_token) = batch(&mut worker).await;
    let [Some(Event::EntityOperationSignaled(only))] =
        &first.operation_requests.iter().map(|event| event.kind.clone()).collect::<Vec<_>>()[..]
    else {
        panic!("{first:?}")
    };
    assert_eq!(only.input.as_deref(), Some("2"));
    rig.caller.tell("AbandonTaskEntityWorkItem", AbandonRequest { completion_token }).await;
    assert_eq!(batch(&mut worker).await.0.operation_requests.len(), 1);
}
