//! Reading one instance: its state, its children, and the answer to a query.

use axum::{
    extract::State,
    http::{StatusCode, header::RETRY_AFTER},
    response::IntoResponse,
};
use outlast_client::{Ask, Error};
use serde::Deserialize;
use utoipa::{IntoParams, openapi::Required};

use super::{
    Api, Problem, Route,
    reply::{Prefix, Reply, json},
    request::{Body, Id, Name, Paging, Query, patience},
};
use crate::{
    Permission::Read,
    view::{Instance, Json, Page, Span, Summary},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::get("/api/v1/instances/{id}", Read, get)
            .named("get", "Reads an instance")
            .parameters::<Waiting>()
            .gives::<Instance>(200, "It has ended")
            .gives::<Instance>(202, "It has not ended"),
        Route::get("/api/v1/instances/{id}/children", Read, children)
            .named("children", "Lists the sub-orchestrations of an instance, in no particular order")
            .parameters::<Paging>()
            .gives::<Page>(200, "A page"),
        Route::post("/api/v1/instances/{id}/queries/{name}", Read, query)
            .named("query", "Has a worker run a query's handler")
            .parameters::<Asking>()
            .body::<Json>(Required::False)
            .gives::<Json>(200, "The answer"),
    ]
}

#[derive(Deserialize, IntoParams)]
struct Waiting {
    /// How long to wait for it to end, up to a minute.
    wait: Option<Span>,
    /// Waits only until it has had its first turn, has stalled or has ended.
    until_started: Option<bool>,
}

#[derive(Deserialize, IntoParams)]
struct Asking {
    /// How long to wait for the answer, up to a minute. The default is 5 seconds.
    timeout: Option<Span>,
}

async fn get(State(api): State<Api>, prefix: Prefix, Id(id): Id, Query(waiting): Query<Waiting>) -> Reply {
    let waited = match patience("wait", waiting.wait)? {
        Some(limit) => {
            let wait = api.client.wait(&id).timeout(limit);
            let wait = if waiting.until_started == Some(true) { wait.until_started() } else { wait };
            api.stopping.run_until_cancelled(wait.into_future()).await
        }
        None => None,
    };
    let instance = match waited {
        None | Some(Err(Error::Timeout { .. })) => {
            api.client.get(&id).await?.ok_or_else(|| Problem::missing("instance", &id))?
        }
        Some(ended) => ended?,
    };
    let body = json(&Instance::from(&instance))?;
    if instance.status.is_ended() {
        return Ok(body);
    }
    Ok((StatusCode::ACCEPTED, prefix.location("instances", &id), [(RETRY_AFTER, "1")], body).into_response())
}

async fn children(State(api): State<Api>, Id(id): Id, Query(paging): Query<Paging>) -> Reply {
    let (children, next) = api.client.children(&id, paging.after(), paging.page_size()).await?;
    json(&Page { instances: children.iter().map(Summary::from).collect(), next })
}

async fn query(
    State(api): State<Api>,
    Id(id): Id,
    Name(name): Name,
    Query(asking): Query<Asking>,
    body: Body,
) -> Reply {
    let ask = api.client.query(id, outlast_client::Query::<Json, Json>::named(name), body.payload()?);
    let ask = patience("timeout", asking.timeout)?.into_iter().fold(ask, Ask::timeout);
    json(&ask.await?)
}
