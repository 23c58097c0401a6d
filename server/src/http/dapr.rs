//! Dapr's workflow routes, with its shapes and its error codes.

use std::collections::BTreeMap;

use axum::{
    extract::State,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use outlast_client::{Error, Event, Instance, Payload, Status};
use outlast_core::engine::clashing_descendant;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema, openapi::Required};

use super::{
    Api, Problem, Route,
    reply::json,
    request::{Body, Id, Name, Query},
    start::{Options, Untyped},
};
use crate::{
    Permission::{Create, Purge, RaiseEvent, Read, Steer},
    access::Caller,
    grpc::ENDED,
    view::{Json, Time},
};

const ID_BYTES: usize = 64;
const NOT_FOUND: &str = "ERR_INSTANCE_ID_NOT_FOUND";

pub(super) fn routes() -> Vec<Route> {
    ["v1.0", "v1.0-beta1", "v1.0-alpha1"].into_iter().flat_map(routes_of).collect()
}

fn routes_of(version: &str) -> [Route; 7] {
    let path = |rest: &str| format!("/{version}/workflows/{{component}}/{rest}");
    let dapr = |route: Route, name: &str, summary: &str| {
        let route = route.named(format!("dapr_{}_{name}", version.replace(['.', '-'], "_")), summary);
        route.lenient().gives::<DaprError>(500, "It failed")
    };
    let order = |route, name, summary| dapr(route, name, summary).says(202, "It is stored");
    [
        dapr(Route::post(path("{name}/start"), Create, start), "start", "Starts an instance")
            .parameters::<Starting>()
            .body::<Json>(Required::False)
            .gives::<DaprStarted>(202, "It is stored"),
        dapr(Route::get(path("{id}"), Read, get), "get", "Reads an instance")
            .gives::<DaprInstance>(200, "The instance"),
        order(Route::post(path("{id}/raiseEvent/{name}"), RaiseEvent, raise), "raise", "Sends an event")
            .body::<Json>(Required::False),
        order(Route::post(path("{id}/pause"), Steer, pause), "pause", "Suspends an instance"),
        order(Route::post(path("{id}/resume"), Steer, resume), "resume", "Resumes an instance"),
        order(Route::post(path("{id}/terminate"), Steer, terminate), "terminate", "Terminates a family"),
        order(Route::post(path("{id}/purge"), Purge, purge), "purge", "Purges a family"),
    ]
}

#[derive(Deserialize, IntoParams)]
struct Starting {
    /// Up to 64 letters, digits, `-` and `_`. Without one, an id is generated.
    #[serde(rename = "instanceID")]
    id: Option<String>,
    /// The task queue.
    #[serde(rename = "appID")]
    app: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct DaprStarted {
    #[serde(rename = "instanceID")]
    id: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct DaprInstance {
    #[serde(rename = "instanceID")]
    id: String,
    workflow_name: String,
    created_at: Time,
    last_updated_at: Time,
    runtime_status: &'static str,
    properties: BTreeMap<String, String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct DaprError {
    error_code: &'static str,
    message: String,
}

enum Refusal {
    Dapr(StatusCode, DaprError),
    /// What Dapr has no code for.
    Other(Problem),
}

type Reply = Result<Response, Refusal>;

impl Refusal {
    fn new(status: StatusCode, error_code: &'static str, message: String) -> Self {
        Self::Dapr(status, DaprError { error_code, message })
    }

    fn missing(id: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, NOT_FOUND, format!("no instance has the id {id:?}"))
    }
}

fn failed(code: &'static str) -> impl Fn(Error) -> Refusal {
    move |error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, code, error.to_string())
}

fn accepted((): ()) -> Response {
    StatusCode::ACCEPTED.into_response()
}

/// Dapr does not look into a payload.
fn verbatim(body: &Body) -> Result<Payload, Problem> {
    Ok(Some(body.text()?).filter(|text| !text.is_empty()).map(Payload::from_text).unwrap_or_default())
}

fn check_id(id: &str) -> Result<(), Refusal> {
    let (code, problem) = if id.len() > ID_BYTES {
        ("ERR_INSTANCE_ID_TOO_LONG", format!("has {} bytes, and the limit is {ID_BYTES}", id.len()))
    } else if !id.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '_')) {
        ("ERR_INSTANCE_ID_INVALID", format!("{id:?} may hold only letters, digits, `-` and `_`"))
    } else {
        return Ok(());
    };
    Err(Refusal::new(StatusCode::BAD_REQUEST, code, format!("the instance id {problem}")))
}

async fn start(
    State(api): State<Api>,
    caller: Caller,
    Name(name): Name,
    Query(starting): Query<Starting>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let (id, input) = (starting.id.filter(|id| !id.is_empty()), verbatim(&body)?);
    id.iter().try_for_each(|id| check_id(id))?;
    let options = Options { queue: starting.app.filter(|app| !app.is_empty()), ..Options::default() };
    let orchestration = id.into_iter().fold(options.traced(&headers).of(name, &api), Untyped::id);
    let start = || api.client.start(orchestration.clone(), Json::default()).verbatim(input.clone());
    let failed = failed("ERR_START_WORKFLOW");

    let mut started = start().await;
    if let Err(Error::AlreadyExists { id, status, .. }) = &started
        && status.is_ended()
        && caller.may(Steer)
        && caller.may(Purge)
        && clashing_descendant(api.client.store(), id).await.map_err(|fault| failed(fault.into()))?.is_none()
    {
        started = start().replacing(ENDED.to_vec()).await;
    }
    let body = json(&DaprStarted { id: started.map_err(failed)?.id().to_string() })?;
    Ok((StatusCode::ACCEPTED, body).into_response())
}

async fn get(State(api): State<Api>, Id(id): Id) -> Reply {
    let instance = api.client.get(&id).await.map_err(failed("ERR_GET_WORKFLOW"))?;
    Ok(json(&DaprInstance::from(&instance.ok_or_else(|| Refusal::missing(&id))?))?)
}

async fn raise(
    State(api): State<Api>,
    Id(id): Id,
    Name(name): Name,
    key: super::Idempotency,
    body: Body,
) -> Reply {
    let raise = api.client.raise(id, Event::named(name), ()).verbatim(verbatim(&body)?);
    key.apply(raise).await.map(accepted).map_err(failed("ERR_RAISE_EVENT_WORKFLOW"))
}

async fn pause(State(api): State<Api>, Id(id): Id) -> Reply {
    api.client.suspend(id).await.map(accepted).map_err(failed("ERR_PAUSE_WORKFLOW"))
}

async fn resume(State(api): State<Api>, Id(id): Id) -> Reply {
    api.client.resume(id).await.map(accepted).map_err(failed("ERR_RESUME_WORKFLOW"))
}

async fn terminate(State(api): State<Api>, Id(id): Id) -> Reply {
    match api.client.terminate(&id).cascade().await {
        Err(Error::NotFound { .. }) => Err(Refusal::missing(&id)),
        other => other.map(accepted).map_err(failed("ERR_TERMINATE_WORKFLOW")),
    }
}

async fn purge(State(api): State<Api>, Id(id): Id) -> Reply {
    match api.client.purge(&id).cascade().await.map_err(failed("ERR_PURGE_WORKFLOW"))? {
        0 => Err(Refusal::missing(&id)),
        _ => Ok(StatusCode::ACCEPTED.into_response()),
    }
}

impl From<&Instance> for DaprInstance {
    fn from(instance: &Instance) -> Self {
        let failure = instance.failure.as_ref();
        let properties = [
            ("input", instance.input.text()),
            ("output", instance.output.text()),
            ("custom_status", instance.custom_status.text()),
            ("failure.error_type", failure.map(|failure| failure.kind())),
            ("failure.error_message", failure.map(|failure| failure.message())),
            ("failure.stack_trace", failure.and_then(|failure| failure.stack_trace())),
        ];
        let present =
            |(key, value): (&str, Option<&str>)| Some((format!("dapr.workflow.{key}"), value?.to_owned()));
        Self {
            id: instance.id.to_string(),
            workflow_name: instance.name.clone(),
            created_at: Time(instance.created_at),
            last_updated_at: Time(instance.updated_at),
            runtime_status: match instance.status {
                Status::Pending => "PENDING",
                Status::Running => "RUNNING",
                Status::Suspended => "SUSPENDED",
                Status::Completed => "COMPLETED",
                Status::Failed => "FAILED",
                Status::Terminated => "TERMINATED",
                Status::Cancelled => "CANCELED",
                _ => "UNKNOWN",
            },
            properties: properties.into_iter().filter_map(present).collect(),
        }
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::Other(problem)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Self::Dapr(status, error) => (status, json(&error)).into_response(),
            Self::Other(problem) => problem.into_response(),
        }
    }
}
