//! Tokens, addresses and health.

use outlast_memory::Memory;
use outlast_server::{Access, Listen, ListenError, Permission, Sidecar, proto::*};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tonic::{
    Code,
    transport::{Server, server::TcpIncoming},
};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, ServerReflectionResponse, server_reflection_request::MessageRequest,
};

use crate::rig::*;

const REFLECT: &str = "grpc.reflection.v1.ServerReflection/ServerReflectionInfo";

fn one_token() -> Access {
    Access::builder().token("ann", "s3cret", Permission::ALL.iter().copied()).build().unwrap()
}

#[tokio::test]
async fn a_token_guards_every_service_but_health() {
    let rig = Rig::with(|sidecar| sidecar.access(one_token())).await;
    for caller in [
        rig.caller.clone(),
        rig.caller.header("authorization", "Bearer s3cre"),
        rig.caller.header("authorization", "s3cret"),
    ] {
        for method in ["Hello", "GetWorkItems", "DeleteTaskHub", "outlast.v1.Activities/Heartbeat", REFLECT] {
            assert_eq!(caller.refusal(method, ()).await.code(), Code::Unauthenticated, "{method}");
        }
    }
    rig.caller.header("authorization", "bearer s3cret").tell("Hello", ()).await;
    rig.caller.header("dapr-api-token", "s3cret").tell("Hello", ()).await;
    let request = HealthCheckRequest { service: "TaskHubSidecarService".to_owned() };
    let check = async || {
        rig.caller.call::<HealthCheckResponse>("grpc.health.v1.Health/Check", request.clone()).await.ok()
    };
    assert_eq!(until(check).await.status(), ServingStatus::Serving);
}

#[tokio::test]
async fn reflection_describes_the_services() {
    let rig = Rig::new().await;
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let request = ServerReflectionRequest { host: String::new(), message_request };
    let listed =
        format!("{:?}", rig.caller.call::<ServerReflectionResponse>(REFLECT, request).await.unwrap());
    assert!(
        listed.contains("\"TaskHubSidecarService\"") && listed.contains("outlast.v1.Activities"),
        "{listed}"
    );
}

#[tokio::test]
async fn health_over_http_tells_alive_from_ready() {
    let mut rig = Rig::new().await;
    let address = rig.http;
    let status = async |path: &str| {
        let (mut socket, mut reply) = (TcpStream::connect(address).await.unwrap(), String::new());
        socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        socket.read_to_string(&mut reply).await.unwrap();
        reply.split(' ').nth(1).unwrap().to_owned()
    };
    assert_eq!(
        [status("/healthz").await, status("/readyz").await, status("/v1.0/healthz").await],
        ["200", "200", "204"]
    );
    // A turn that is out keeps it stopping.
    let mut worker = rig.caller.worker(1).await;
    rig.start("a", "flow").await;
    worker.turn().await;
    rig.stop.take().unwrap().send(()).unwrap();
    until(async || (status("/readyz").await == "503").then_some(())).await;
    assert_eq!(status("/healthz").await, "200");
}

#[tokio::test]
async fn it_refuses_to_listen_beyond_loopback_without_a_token() {
    let (near, far) = ("127.0.0.1:0".parse().unwrap(), "0.0.0.0:0".parse().unwrap());
    for listen in [Listen::grpc(far), Listen::grpc(near).http(far)] {
        let refused = Sidecar::builder(Memory::new()).start().unwrap().listen(listen).await;
        assert!(matches!(refused, Err(ListenError::Unguarded(address)) if address == far), "{refused:?}");
    }
    assert!(Access::builder().token("ann", "", []).build().is_err());
}

#[tokio::test]
async fn it_runs_inside_a_users_own_server() {
    let sidecar = Sidecar::builder(Memory::new()).access(one_token()).start().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, own) = (listener.local_addr().unwrap(), tonic_health::server::health_reporter().1);
    tokio::spawn(
        Server::builder()
            .add_routes(sidecar.routes())
            .add_service(own)
            .serve_with_incoming(TcpIncoming::from(listener)),
    );
    let caller = Caller::of(address).await;
    caller.tell("grpc.health.v1.Health/Check", ()).await;
    assert_eq!(caller.refusal("Hello", ()).await.code(), Code::Unauthenticated);
    let started: InstanceIdResponse =
        caller.header("dapr-api-token", "s3cret").call("StartInstance", start("", "flow")).await.unwrap();
    assert_eq!(started.instance_id.len(), 36);
}
