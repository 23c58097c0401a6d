//! Every gRPC call against every permission.

use outlast_client::Status;
use outlast_server::{
    Access,
    Permission::{self, *},
    proto::*,
};
use prost::Message;
use prost_types::FileDescriptorProto;
use tonic::Code;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, ServerReflectionResponse, server_reflection_request::MessageRequest as Question,
    server_reflection_response::MessageResponse as Answer,
};

use crate::rig::*;

/// Whether a caller with these permissions may make the call with an empty request.
fn allows(method: &str, held: &[Permission]) -> bool {
    let has = |permission| held.contains(&permission);
    match method {
        "Hello" | "CreateTaskHub" => true,
        "GetInstance" | "WaitForInstanceStart" | "WaitForInstanceCompletion" | "QueryInstances" => has(Read),
        "ListInstanceIds" | "ListInstanceIDs" | "GetEntity" | "QueryEntities" => has(Read),
        "GetInstanceHistory" | "StreamInstanceHistory" => has(ReadHistory) || has(Work),
        "StartInstance" | "RerunWorkflowFromEvent" => has(Create),
        "RestartInstance" => has(Create) && has(Steer) && has(Purge),
        "RaiseEvent" | "SignalEntity" => has(RaiseEvent),
        "TerminateInstance" | "SuspendInstance" | "ResumeInstance" | "RewindInstance" => has(Steer),
        "SkipGracefulOrchestrationTerminations" => has(Steer),
        "PurgeInstances" | "CleanEntityStorage" => has(Purge),
        "DeleteTaskHub" => has(Steer) && has(Purge),
        "GetWorkItems" | "Heartbeat" => has(Work),
        _ if method.starts_with("Complete") || method.starts_with("Abandon") => has(Work),
        _ => panic!("this test does not know who may call {method}"),
    }
}

/// A sidecar with a token for each set of permissions, and a caller who shows it.
async fn holders(sets: &[Vec<Permission>]) -> (Rig, Vec<Caller>) {
    let tokens = sets.iter().enumerate();
    let access = tokens
        .fold(Access::builder(), |access, (n, set)| access.token("someone", n.to_string(), set.clone()));
    let access = access.token("admin", "root", Permission::ALL.iter().copied()).build().unwrap();
    let rig = Rig::with(|sidecar| sidecar.access(access)).await;
    let callers =
        (0..sets.len()).map(|n| rig.caller.header("dapr-api-token", n.to_string().leak())).collect();
    (rig, callers)
}

fn root(rig: &Rig) -> Caller {
    rig.caller.header("authorization", "Bearer root")
}

async fn reflect(caller: &Caller, question: Question) -> Answer {
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
    let method = "grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
    caller.call::<ServerReflectionResponse>(method, request).await.unwrap().message_response.unwrap()
}

/// The service and the method of every call that the descriptors have.
async fn calls(caller: &Caller) -> Vec<(String, String)> {
    let Answer::ListServicesResponse(list) = reflect(caller, Question::ListServices(String::new())).await
    else {
        panic!("no services are listed")
    };
    let mut calls = Vec::new();
    // The remote store is tested with its client.
    let is_own = |name: &String| !name.starts_with("grpc.") && name != "outlast.v1.Store";
    for name in list.service.into_iter().map(|service| service.name).filter(is_own) {
        let answer = reflect(caller, Question::FileContainingSymbol(name.clone())).await;
        let Answer::FileDescriptorResponse(files) = answer else { panic!("{name} is not described") };
        let file = FileDescriptorProto::decode(files.file_descriptor_proto[0].as_slice()).unwrap();
        let service = file.service.iter().find(|service| name.ends_with(service.name())).unwrap();
        calls.extend(service.method.iter().map(|method| (name.clone(), method.name().to_owned())));
    }
    calls
}

async fn code(caller: &Caller, method: &str, request: impl Message + 'static) -> Code {
    soon(caller.stream::<()>(method, request)).await.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn every_call_needs_its_own_permissions_and_no_other() {
    let all_but = |one| Permission::ALL.iter().copied().filter(|other| other != one).collect();
    let mut sets = vec![Vec::new(), Permission::ALL.to_vec()];
    sets.extend(Permission::ALL.iter().flat_map(|one| [vec![*one], all_but(one)]));
    let (rig, callers) = holders(&sets).await;
    let calls = calls(&root(&rig)).await;
    assert!(calls.len() >= 34, "{calls:?}");
    for (service, method) in calls {
        let path = format!("{service}/{method}");
        assert_eq!(code(&rig.caller, &path, ()).await, Code::Unauthenticated, "{path}");
        for (held, caller) in sets.iter().zip(&callers) {
            let code = code(caller, &path, ()).await;
            assert!(!matches!(code, Code::Unauthenticated | Code::Unimplemented), "{path}: {code:?}");
            assert_eq!(
                code != Code::PermissionDenied,
                allows(&method, held),
                "{path} with {held:?}: {code:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_refusal_names_the_permission_however_the_call_is_spelt() {
    let (_rig, callers) = holders(&[vec![Read]]).await;
    for method in ["PurgeInstances", "%50urgeInstances", "outlast.v1.Activities/PurgeInstances"] {
        let refusal = callers[0].refusal(method, ()).await;
        assert_eq!(refusal.code(), Code::PermissionDenied, "{method}");
        assert_eq!(refusal.message(), "this needs the permission `purge`, which \"someone\" lacks");
    }
}

#[tokio::test]
async fn options_that_destroy_an_instance_need_steer_and_purge() {
    let (rig, callers) =
        holders(&[vec![Create, Steer], vec![Create, Purge], vec![Create, Steer, Purge]]).await;
    let (root, able) = (root(&rig), &callers[2]);
    for id in ["live", "ended"] {
        root.tell("StartInstance", start(id, "old")).await;
    }
    rig.client.terminate("ended").await.unwrap();
    let ended = rig.ended("ended").await.execution;

    let replaceable_status = vec![OrchestrationStatus::Pending.into()];
    let orchestration_id_reuse_policy = Some(OrchestrationIdReusePolicy { replaceable_status });
    let replace = CreateInstanceRequest { orchestration_id_reuse_policy, ..start("live", "new") };
    let restart = |restart_with_new_instance_id| RestartInstanceRequest {
        instance_id: "ended".to_owned(),
        restart_with_new_instance_id,
    };
    let request = Some(purge_instances_request::Request::InstanceId("live".to_owned()));
    let force = PurgeInstancesRequest { request, force: true, ..Default::default() };
    let recreate = CreateTaskHubRequest { recreate_if_exists: true };
    for caller in &callers[..2] {
        let codes = [
            code(caller, "StartInstance", replace.clone()).await,
            code(caller, "StartInstance", start("ended", "new")).await,
            code(caller, "RestartInstance", restart(false)).await,
            code(caller, "PurgeInstances", force.clone()).await,
            code(caller, "CreateTaskHub", recreate).await,
        ];
        assert_eq!(codes, [Code::PermissionDenied; 5]);
        assert_eq!(code(caller, "StartInstance", start("live", "new")).await, Code::AlreadyExists);
        assert_eq!(code(caller, "RestartInstance", restart(true)).await, Code::Ok);
    }
    let live = rig.get("live").await;
    assert_eq!((live.name.as_str(), live.status), ("old", Status::Pending));
    assert_eq!(rig.get("ended").await.execution, ended);

    able.tell("StartInstance", replace).await;
    able.tell("RestartInstance", restart(false)).await;
    assert_eq!(rig.get("live").await.name, "new");
    assert_ne!(rig.get("ended").await.execution, ended);
    able.tell("PurgeInstances", force).await;
    assert!(rig.client.get("live").await.unwrap().is_none());
    able.tell("CreateTaskHub", recreate).await;
    assert!(rig.client.get("ended").await.unwrap().is_none());
}

#[tokio::test]
async fn a_rerun_with_another_input_needs_steer() {
    let (_rig, callers) = holders(&[vec![Create], vec![Create, Steer]]).await;
    let rerun =
        RerunRequest { source_instance_id: "a".to_owned(), overwrite_input: true, ..Default::default() };
    assert_eq!(code(&callers[0], "RerunWorkflowFromEvent", rerun.clone()).await, Code::PermissionDenied);
    assert_eq!(code(&callers[1], "RerunWorkflowFromEvent", rerun).await, Code::NotFound);
}

#[test]
fn a_token_that_is_malformed_or_given_twice_is_refused_without_being_shown() {
    for second in ["s3cret", "s3cret too", ""] {
        let access = Access::builder().token("ann", "s3cret", [Read]).token("bob", second, [Purge]);
        let said = format!("{access:?} ") + &access.build().unwrap_err().to_string();
        assert!(said.contains("the token of \"bob\"") && !said.contains("s3cret"), "{said}");
    }
}
