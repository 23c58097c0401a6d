//! The calls of clients.

use outlast_client::Status;
use outlast_core::engine::moving::{self, Mark};
use outlast_server::proto::{purge_instances_request::Request as Purge, *};
use tonic::Code;

use crate::{rig::*, worker::*};

/// The fields of Dapr's that have the numbers of Microsoft's.
#[derive(prost::Message)]
struct DaprsOwn {
    #[prost(string, tag = 1)]
    id: String,
    #[prost(string, tag = 2)]
    name: String,
    #[prost(bool, tag = 4)]
    force: bool,
    #[prost(message, tag = 5)]
    router: Option<TaskRouter>,
    #[prost(bool, tag = 10)]
    is_unique: bool,
}

async fn purge(rig: &Rig, request: impl prost::Message + 'static) -> i32 {
    rig.caller.call::<PurgeInstancesResponse>("PurgeInstances", request).await.unwrap().deleted_instance_count
}

#[tokio::test]
async fn an_id_is_reused_as_the_request_allows() {
    let rig = Rig::new().await;
    let replacing = |status: OrchestrationStatus| CreateInstanceRequest {
        orchestration_id_reuse_policy: Some(OrchestrationIdReusePolicy {
            replaceable_status: vec![status.into()],
        }),
        ..start("a", "second")
    };
    rig.start("a", "first").await;
    for request in [start("a", "second"), replacing(OrchestrationStatus::Completed)] {
        assert_eq!(rig.caller.refusal("StartInstance", request).await.code(), Code::AlreadyExists);
    }
    rig.caller.tell("StartInstance", replacing(OrchestrationStatus::Pending)).await;
    assert_eq!(rig.get("a").await.name, "second");

    rig.client.terminate("a").await.unwrap();
    let unique =
        DaprsOwn { id: "a".to_owned(), name: "third".to_owned(), is_unique: true, ..Default::default() };
    assert_eq!(rig.caller.refusal("StartInstance", unique).await.code(), Code::AlreadyExists);
    rig.start("a", "third").await;
    assert_eq!(rig.get("a").await.name, "third");
}

#[tokio::test]
async fn an_ended_parents_id_is_kept_while_its_child_runs_and_a_cascade_reaches_that() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, [(1, child("a:0001", "flow", "1")), (2, complete("1"))]).await;
    assert_eq!(rig.caller.refusal("StartInstance", start("a", "flow")).await.code(), Code::AlreadyExists);
    let terminate =
        TerminateRequest { instance_id: "a".to_owned(), output: Some("why".to_owned()), recursive: true };
    rig.caller.tell("TerminateInstance", terminate).await;
    let child = rig.caller.state("a:0001").await;
    assert_eq!((child.output.as_deref(), child.parent_instance_id.as_deref()), (Some("why"), Some("a")));
    let request = Some(Purge::InstanceId("a".to_owned()));
    assert_eq!(
        purge(&rig, PurgeInstancesRequest { request, recursive: true, ..Default::default() }).await,
        2
    );
}

#[tokio::test]
async fn a_start_waits_for_its_time_and_one_in_1970_does_not() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    for (id, seconds) in [("later", 99_999_999_999), ("now", 0)] {
        let scheduled_start_timestamp = Some(prost_types::Timestamp { seconds, nanos: 0 });
        rig.caller
            .tell("StartInstance", CreateInstanceRequest { scheduled_start_timestamp, ..start(id, "flow") })
            .await;
    }
    let turn = worker.turn().await.request;
    assert!(
        turn.instance_id == "now" && turn.new_events[0].timestamp.unwrap().seconds > 1_700_000_000,
        "{turn:?}"
    );
    assert_eq!(rig.caller.state("later").await.scheduled_start_timestamp.unwrap().seconds, 99_999_999_999);
}

#[tokio::test]
async fn unknown_ids_and_wrong_states_get_the_codes_that_sdks_look_for() {
    let rig = Rig::new().await;
    for method in [
        "SuspendInstance",
        "ResumeInstance",
        "TerminateInstance",
        "RewindInstance",
        "RestartInstance",
        "GetInstanceHistory",
    ] {
        let status = rig.caller.refusal(method, naming("nobody")).await;
        assert!(
            status.code() == Code::NotFound && status.message().contains("no such instance exists"),
            "{status}"
        );
    }
    let hurried = rig.caller.header("grpc-timeout", "2S");
    for method in ["GetInstance", "WaitForInstanceStart", "WaitForInstanceCompletion"] {
        assert!(!hurried.call::<GetInstanceResponse>(method, naming("nobody")).await.unwrap().exists);
    }
    rig.start("a", "flow").await;
    for method in ["RewindInstance", "RestartInstance", "PurgeInstances"] {
        assert_eq!(
            rig.caller.refusal(method, naming("a")).await.code(),
            Code::FailedPrecondition,
            "{method}"
        );
    }
    assert_eq!(rig.caller.refusal("NoSuchMethod", ()).await.code(), Code::Unimplemented);
}

#[tokio::test]
async fn a_purge_takes_a_batch_a_filter_or_force() {
    let rig = Rig::new().await;
    for id in ["a", "b", "c", "live"] {
        rig.start(id, "flow").await;
    }
    let batch = |ids: &[&str]| InstanceBatch { instance_ids: ids.iter().map(|&id| id.to_owned()).collect() };
    let request = SkipGracefulTerminationsRequest {
        instance_batch: Some(batch(&["a", "b", "c", "nobody"])),
        reason: None,
    };
    let skipped: SkipGracefulTerminationsResponse =
        rig.caller.call("SkipGracefulOrchestrationTerminations", request).await.unwrap();
    assert_eq!(skipped.unterminated_instance_ids, ["nobody"]);

    let by = |request| PurgeInstancesRequest {
        request: Some(request),
        is_orchestration: true,
        ..Default::default()
    };
    let of = |status: OrchestrationStatus| PurgeInstanceFilter {
        runtime_status: vec![status.into()],
        ..Default::default()
    };
    assert_eq!(purge(&rig, by(Purge::InstanceBatch(batch(&["a", "live", "nobody"])))).await, 1);
    assert_eq!(purge(&rig, by(Purge::PurgeInstanceFilter(of(OrchestrationStatus::Pending)))).await, 0);
    assert_eq!(purge(&rig, by(Purge::PurgeInstanceFilter(of(OrchestrationStatus::Terminated)))).await, 2);
    assert_eq!(rig.get("live").await.status, Status::Pending);
    let forced = DaprsOwn {
        id: "live".to_owned(),
        force: true,
        router: Some(TaskRouter::default()),
        ..Default::default()
    };
    assert_eq!(purge(&rig, forced).await, 1);
}

#[tokio::test]
async fn pages_of_large_instances_stay_within_a_clients_limit_and_miss_none() {
    let rig = Rig::new().await;
    for id in ["a", "b", "c", "d", "e"] {
        rig.caller
            .tell(
                "StartInstance",
                CreateInstanceRequest { input: Some("x".repeat(1 << 20)), ..start(id, "flow") },
            )
            .await;
    }
    let (mut query, mut ids) =
        (InstanceQuery { fetch_inputs_and_outputs: true, ..Default::default() }, Vec::new());
    loop {
        let request = QueryInstancesRequest { query: Some(query.clone()) };
        let page: QueryInstancesResponse = rig.caller.call("QueryInstances", request).await.unwrap();
        assert!(prost::Message::encoded_len(&page) < 4 << 20);
        ids.extend(page.orchestration_state.into_iter().map(|state| state.instance_id));
        query.continuation_token = page.continuation_token;
        if query.continuation_token.is_none() {
            break;
        }
    }
    assert_eq!(ids, ["e", "d", "c", "b", "a"]);
    let first: DaprListResponse = rig
        .caller
        .call("ListInstanceIDs", DaprListRequest { page_size: Some(3), continuation_token: None })
        .await
        .unwrap();
    let request = DaprListRequest { page_size: Some(3), continuation_token: first.continuation_token };
    let rest: DaprListResponse = rig.caller.call("ListInstanceIDs", request).await.unwrap();
    assert_eq!(([first.instance_ids, rest.instance_ids].concat(), rest.continuation_token), (ids, None));

    rig.caller.tell("CreateTaskHub", CreateTaskHubRequest { recreate_if_exists: false }).await;
    assert_eq!(rig.client.list().await.unwrap().instances.len(), 5);
    rig.caller.tell("DeleteTaskHub", ()).await;
    assert_eq!(rig.client.list().await.unwrap().instances, []);
}

#[tokio::test]
async fn a_hub_that_has_moved_takes_no_start() {
    let rig = Rig::new().await;
    moving::swap(rig.client.store(), None, Some(Mark::LeftFor(7))).await.unwrap();
    let refusal = rig.caller.refusal("StartInstance", start("a", "flow")).await;
    assert!(refusal.message().contains("it has been moved"), "{refusal}");
    assert!(rig.client.get("a").await.unwrap().is_none());
}

#[tokio::test]
async fn the_ids_of_ended_instances_are_listed_in_pages_and_by_their_end() {
    let rig = Rig::new().await;
    for id in ["a", "b", "live"] {
        rig.start(id, "flow").await;
    }
    for id in ["a", "b"] {
        rig.client.terminate(id).await.unwrap();
    }
    let list = async |request: ListInstanceIdsRequest| {
        rig.caller.call::<ListInstanceIdsResponse>("ListInstanceIds", request).await.unwrap()
    };
    let (mut request, mut ids) = (ListInstanceIdsRequest { page_size: 1, ..Default::default() }, Vec::new());
    while ids.is_empty() || request.last_instance_key.is_some() {
        let page = list(request.clone()).await;
        assert!(page.instance_ids.len() <= 1, "{page:?}");
        ids.extend(page.instance_ids);
        request.last_instance_key = page.last_instance_key;
    }
    ids.sort();
    assert_eq!(ids, ["a", "b"]);
    let completed_time_to = Some(prost_types::Timestamp { seconds: 1_000_000_000, nanos: 0 });
    assert_eq!(list(ListInstanceIdsRequest { completed_time_to, ..request }).await.instance_ids, [""; 0]);
}
