//! The gRPC services: which code answers which call.

mod again;
mod call;
mod entities;
mod history;
mod instances;
mod listing;
mod purge;
mod results;
mod status;
mod work;

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    middleware::{Next, from_fn_with_state},
    response::Response,
    routing::post,
};
use call::{Call, serve};
use tonic::{Status, service::Routes};

use crate::sidecar::Hub;

pub(crate) const SERVICE: &str = "TaskHubSidecarService";

/// Adds the sidecar's services to `routes`, and puts all of them behind its token.
pub(crate) fn routes(hub: &Arc<Hub>, routes: Routes) -> Routes {
    let own = axum::Router::new()
        .route(&format!("/{SERVICE}/{{method}}"), post(serve))
        .route("/outlast.v1.Activities/{method}", post(serve))
        .with_state(hub.clone());
    routes.into_axum_router().merge(own).route_layer(from_fn_with_state(hub.clone(), guard)).into()
}

async fn guard(State(hub): State<Arc<Hub>>, request: Request, next: Next) -> Response {
    if hub.access.admits(request.headers()) {
        return next.run(request).await;
    }
    let advice = "the token is missing or wrong: send it as `authorization: Bearer …` or as `dapr-api-token`";
    Status::unauthenticated(advice).into_http()
}

async fn dispatch(call: Call, method: String) -> Result<call::Replies, Status> {
    match method.as_str() {
        "Hello" => call.unary(async |_, ()| Ok(())).await,
        "StartInstance" => call.renumbered(instances::DAPRS_START)?.unary(instances::start).await,
        "GetInstance" => call.unary(instances::get).await,
        "WaitForInstanceStart" => call.unary(instances::wait_for_start).await,
        "WaitForInstanceCompletion" => call.unary(instances::wait_for_end).await,
        "RaiseEvent" => call.unary(instances::raise).await,
        "TerminateInstance" => call.unary(instances::terminate).await,
        "SkipGracefulOrchestrationTerminations" => call.unary(instances::terminate_batch).await,
        "SuspendInstance" => call.unary(instances::suspend).await,
        "ResumeInstance" => call.unary(instances::resume).await,
        "RewindInstance" => call.unary(again::rewind).await,
        "RestartInstance" => call.unary(again::restart).await,
        "RerunWorkflowFromEvent" => call.unary(again::rerun).await,
        "QueryInstances" => call.unary(listing::query).await,
        "ListInstanceIds" => call.unary(listing::ended_ids).await,
        "ListInstanceIDs" => call.unary(listing::ids).await,
        "GetInstanceHistory" => call.unary(history::whole).await,
        "StreamInstanceHistory" => history::stream(call).await,
        "PurgeInstances" => call.renumbered(purge::DAPRS_PURGE)?.unary(purge::purge).await,
        "CreateTaskHub" => call.unary(purge::create_hub).await,
        "DeleteTaskHub" => call.unary(purge::empty_hub).await,
        "SignalEntity" => call.unary(entities::signal).await,
        "GetEntity" => call.unary(entities::get).await,
        "QueryEntities" => call.unary(entities::query).await,
        "CleanEntityStorage" => call.unary(entities::clean).await,
        "GetWorkItems" => work::stream(&call),
        "CompleteOrchestratorTask" => results::turn(call, None).await,
        "CompleteWorkflowTask" => results::turn(call, Some(crate::Dialect::Dapr)).await,
        "CompleteActivityTask" => call.unary(results::activity).await,
        "CompleteEntityTask" => call.unary(results::batch).await,
        "AbandonTaskActivityWorkItem" | "AbandonTaskOrchestratorWorkItem" | "AbandonTaskEntityWorkItem" => {
            call.unary(results::abandon).await
        }
        "Heartbeat" => call.unary(results::heartbeat).await,
        _ => Err(Status::unimplemented(format!("the sidecar has no method {method:?}"))),
    }
}
