//! Which worker gets what, and what happens when one goes away.

use std::{collections::BTreeSet, time::Duration};

use outlast_client::{Failure, Status};
use outlast_server::proto::{work_item::Request, *};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::oneshot,
};
use tonic::Code;

use crate::{rig::*, worker::*};

async fn fan_out(rig: &Rig, worker: &mut Worker, count: i32) {
    rig.start("a", "flow").await;
    rig.caller.answer(&worker.turn().await, (1..=count).map(|id| (id, call("work", "1")))).await;
}

#[tokio::test]
async fn a_worker_gets_no_more_than_its_limit_and_the_next_as_soon_as_it_has_room() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(2).await;
    fan_out(&rig, &mut worker, 3).await;
    let (first, _second) = (worker.task().await, worker.task().await);
    // The third activity is older than this turn, and would come before it.
    rig.start("b", "flow").await;
    assert_eq!(worker.turn().await.request.instance_id, "b");
    rig.caller.finish(&first, "1").await;
    let next = [worker.item().await.0, worker.item().await.0];
    assert!(next.iter().any(|item| matches!(item, Request::ActivityRequest(_))), "{next:?}");
}

#[tokio::test]
async fn daprs_javascript_worker_gets_no_more_than_it_holds_and_a_stream_that_ends_well() {
    let mut rig = Rig::with(|sidecar| sidecar.shutdown_grace(Duration::ZERO)).await;
    let mut worker = Caller::of_sdk(rig.address, "dapr-js-sdk/workflow").await.worker(0).await;
    fan_out(&rig, &mut worker, 200).await;
    for _ in 0..9 {
        worker.task().await;
    }
    rig.start("b", "flow").await;
    assert_eq!(worker.turn().await.request.instance_id, "b");
    rig.stop.take().unwrap().send(()).unwrap();
    assert_eq!(soon(worker.0.message()).await.unwrap(), None);
}

#[tokio::test]
async fn work_goes_to_the_least_busy_worker() {
    let rig = Rig::new().await;
    let mut busy = rig.caller.worker(100).await;
    fan_out(&rig, &mut busy, 6).await;
    for _ in 0..6 {
        busy.task().await;
    }
    let mut idle = rig.caller.worker(100).await;
    for id in ["b", "c", "d", "e", "f"] {
        rig.start(id, "flow").await;
        assert_eq!(idle.turn().await.request.instance_id, id);
    }
}

#[tokio::test]
async fn a_cut_stream_gives_back_what_was_running_and_buffered_and_a_late_result_is_harmless() {
    let rig = Rig::new().await;
    let mut first = rig.caller.worker(100).await;
    fan_out(&rig, &mut first, 10).await;
    let late = first.task().await;
    drop(first);

    let (mut second, mut tasks) = (rig.caller.worker(100).await, Vec::new());
    for _ in 0..10 {
        tasks.push(second.task().await);
    }
    assert_eq!(tasks.iter().map(|task| task.request.task_id).collect::<BTreeSet<_>>(), (1..=10).collect());
    rig.caller.finish(&late, "late").await;
    let again = tasks.iter().find(|task| task.request.task_id == late.request.task_id).unwrap();
    rig.caller.finish(again, "again").await;
    assert_eq!(second.turn().await.result(), (late.request.task_id, "again".to_owned()));
}

#[tokio::test]
async fn a_worker_that_goes_silent_loses_its_work() {
    let rig = Rig::new().await;
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, sidecar, (freeze, frozen)) =
        (relay.local_addr().unwrap(), rig.address, oneshot::channel::<()>());
    let relaying = tokio::spawn(async move {
        let (mut near, mut far) =
            (relay.accept().await.unwrap().0, TcpStream::connect(sidecar).await.unwrap());
        tokio::select! {
            _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
            _ = frozen => {}
        }
        (near, far)
    });
    let mut silent = Caller::of(address).await.worker(8).await;
    fan_out(&rig, &mut silent, 1).await;
    silent.task().await;
    freeze.send(()).unwrap();
    let _still_open = relaying.await.unwrap();
    assert_eq!(rig.caller.worker(8).await.task().await.request.task_id, 1);
}

#[tokio::test(start_paused = true)]
async fn a_silent_peer_can_be_given_longer() {
    let listen = |silence| {
        let sidecar = outlast_server::Sidecar::builder(outlast_memory::Memory::new()).start().unwrap();
        sidecar.listen(outlast_server::Listen::grpc("127.0.0.1:0".parse().unwrap()).drop_after(silence))
    };
    let refusal = listen(Duration::ZERO).await.unwrap_err().to_string();
    assert!(refusal.contains("`drop_after`") && refusal.contains("between a second and a day"), "{refusal}");

    let listening = listen(Duration::from_secs(240)).await.unwrap();
    let mut peer = TcpStream::connect(listening.grpc_address()).await.unwrap();
    // The preface of HTTP/2, and a frame with no settings.
    peer.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();
    let began = tokio::time::Instant::now();
    tokio::spawn(listening.serve(std::future::pending()));
    peer.read_to_end(&mut Vec::new()).await.unwrap();
    assert!(began.elapsed() >= Duration::from_secs(120), "it was dropped after {:?}", began.elapsed());
}

#[tokio::test]
async fn a_worker_that_does_not_read_holds_up_nobody_and_loses_its_work() {
    let rig = Rig::new().await;
    let mut deaf = Caller::of(rig.address).await.worker(100).await;
    rig.start("a", "flow").await;
    let large = "x".repeat(1 << 20);
    rig.caller.answer(&deaf.turn().await, (1..=12).map(|id| (id, call("work", &large)))).await;
    let (mut other, mut seen) = (rig.caller.worker(100).await, BTreeSet::new());
    while seen.len() < 12 {
        seen.insert(other.task().await.request.task_id);
    }
    let ended = loop {
        if let Err(status) = soon(deaf.0.message()).await {
            break status;
        }
    };
    assert_eq!(ended.code(), Code::Unavailable);
}

#[tokio::test]
async fn an_activity_that_keeps_killing_its_worker_fails() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(8).await;
    fan_out(&rig, &mut worker, 1).await;
    // A stream of each delivery's own, closed before the next opens.
    let mut deliveries = 0;
    let turn = loop {
        match worker.item().await {
            (Request::OrchestratorRequest(request), token) => break Turn { request, token },
            _ => deliveries += 1,
        }
        drop(worker);
        worker = rig.caller.worker(8).await;
    };
    assert_eq!((deliveries, &*turn.failure().1.error_type), (10, Failure::TOO_MANY_DELIVERIES));
}

#[tokio::test]
async fn a_turn_that_is_too_large_for_its_workers_stalls_and_names_the_setting() {
    let rig = Rig::new().await;
    let request = CreateInstanceRequest { input: Some("x".repeat(5 << 20)), ..start("a", "flow") };
    rig.caller.tell("StartInstance", request).await;
    for _ in 0..3 {
        rig.caller.worker(8).await.turn().await;
    }
    let mut worker = rig.caller.worker(8).await;
    let reason = rig.reaches("a", Status::Stalled).await.stall_reason.clone().unwrap();
    assert!(reason.contains("grpc.max_receive_message_length"), "{reason}");
    rig.caller.tell("ResumeInstance", naming("a")).await;
    assert_eq!(worker.turn().await.request.instance_id, "a");
}

#[tokio::test]
async fn filters_choose_by_name_and_version_and_unmatched_work_blocks_nothing() {
    let rig = Rig::new().await;
    for (id, name, version) in [("other", "other", "2"), ("old", "flow", "1"), ("new", "flow", "2")] {
        rig.caller
            .tell(
                "StartInstance",
                CreateInstanceRequest { version: Some(version.to_owned()), ..start(id, name) },
            )
            .await;
    }
    let orchestrations = vec![WorkItemFilter { name: "flow".to_owned(), versions: vec!["2".to_owned()] }];
    let work_item_filters = Some(WorkItemFilters { orchestrations, ..Default::default() });
    let mut worker = rig.caller.worker_asking(GetWorkItemsRequest { work_item_filters, ..asking(1) }).await;
    let turn = worker.turn().await;
    assert_eq!(turn.request.instance_id, "new");
    rig.caller.answer(&turn, [(1, call("unwanted", "1"))]).await;
    rig.caller.raise("new", "go").await;
    assert_eq!(worker.turn().await.request.instance_id, "new");
}

#[tokio::test]
async fn abandoned_work_comes_again_and_is_never_given_up_on() {
    let rig = Rig::new().await;
    let mut worker = rig.caller.worker(1).await;
    rig.start("a", "flow").await;
    for _ in 0..11 {
        let completion_token = worker.turn().await.token;
        rig.caller.tell("AbandonTaskOrchestratorWorkItem", AbandonRequest { completion_token }).await;
    }
    rig.caller.answer(&worker.turn().await, [(1, call("work", "1"))]).await;
    let completion_token = worker.task().await.token;
    rig.caller.tell("AbandonTaskActivityWorkItem", AbandonRequest { completion_token }).await;
    assert_eq!(worker.task().await.request.task_id, 1);
}

#[tokio::test]
async fn the_sidecar_keeps_the_lease_of_an_activity_that_outlasts_it() {
    let rig = Rig::with(|sidecar| sidecar.lease(Duration::from_secs(6))).await;
    let mut worker = rig.caller.worker(8).await;
    rig.start("a", "flow").await;
    let turn = worker.turn().await;
    let now = turn.request.new_events[0].timestamp.unwrap();
    let fire_at = Some(prost_types::Timestamp { seconds: now.seconds + 8, ..now });
    let timer = orchestrator_action::Kind::CreateTimer(CreateTimerAction { fire_at, ..Default::default() });
    rig.caller.answer(&turn, [(1, call("slow", "1")), (2, timer)]).await;
    let task = worker.task().await;
    rig.caller.answer(&worker.turn().await, []).await;
    rig.caller.finish(&task, "1").await;
    assert_eq!(worker.turn().await.result(), (1, "1".to_owned()));
}

#[tokio::test]
async fn a_stop_takes_results_during_its_grace() {
    let mut rig = Rig::with(|sidecar| sidecar.shutdown_grace(Duration::from_secs(600))).await;
    let (twin, mut worker) = (rig.twin().await, rig.caller.worker(8).await);
    fan_out(&rig, &mut worker, 1).await;
    let task = worker.task().await;
    rig.stop.take().unwrap().send(()).unwrap();
    until(async || rig.caller.stream::<WorkItem>("GetWorkItems", asking(1)).await.err()).await;
    rig.caller.finish(&task, "1").await;
    assert_eq!(soon(worker.0.message()).await.unwrap_err().code(), Code::Unavailable);
    soon(&mut rig.serving).await.unwrap();
    assert_eq!(twin.caller.worker(8).await.turn().await.result().0, task.request.task_id);
}

#[tokio::test]
async fn a_stop_hands_back_what_outlasts_its_grace() {
    let mut rig = Rig::with(|sidecar| sidecar.shutdown_grace(Duration::from_millis(100))).await;
    let (twin, mut worker) = (rig.twin().await, rig.caller.worker(8).await);
    fan_out(&rig, &mut worker, 1).await;
    let task = worker.task().await;
    rig.stop.take().unwrap().send(()).unwrap();
    soon(&mut rig.serving).await.unwrap();
    assert_eq!(twin.caller.worker(8).await.task().await.request, task.request);
}

#[tokio::test]
async fn a_silent_activity_is_delivered_again_if_the_sidecar_is_told_to() {
    let rig = Rig::with(|sidecar| sidecar.redeliver_after(Duration::from_millis(200))).await;
    let mut worker = rig.caller.worker(8).await;
    fan_out(&rig, &mut worker, 1).await;
    let (first, second) = (worker.task().await, worker.task().await);
    assert!(first.request == second.request && first.token != second.token);
}

#[tokio::test(start_paused = true)]
async fn an_idle_worker_of_microsofts_is_pinged_although_it_sends_a_header_of_daprs() {
    let sidecar = outlast_server::Sidecar::builder(outlast_memory::Memory::new()).start().unwrap();
    let listen = outlast_server::Listen::grpc("127.0.0.1:0".parse().unwrap());
    let listening = sidecar.listen(listen.drop_after(Duration::from_secs(86_400))).await.unwrap();
    let address = listening.grpc_address();
    tokio::spawn(listening.serve(std::future::pending()));
    let mut worker = Caller::of(address).await.header("dapr-app-id", "billing").worker(8).await;
    let item = tokio::time::timeout(Duration::from_secs(36_000), worker.0.message()).await;
    assert_eq!(item.unwrap().unwrap().unwrap().request, Some(Request::HealthPing(HealthPing {})));
}
