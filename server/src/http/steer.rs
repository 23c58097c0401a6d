//! Sending an instance an event, steering it, and purging it.

use axum::extract::State;
use outlast_client::{Event, Rewind, Terminate};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema, openapi::Required};

use super::{
    Api, Problem, Route,
    reply::{Reply, done, json},
    request::{Body, Fields, Id, Name, Query},
};
use crate::{
    Permission::{Purge, RaiseEvent, Steer},
    view::{Json, Keys, Plan},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::post("/api/v1/instances/{id}/events/{name}", RaiseEvent, raise)
            .named("raise", "Sends an event to an instance that has not ended")
            .idempotent()
            .body::<Json>(Required::False)
            .acknowledges(),
        Route::post("/api/v1/instances/{id}/suspend", Steer, suspend)
            .named("suspend", "Pauses an instance")
            .acknowledges(),
        Route::post("/api/v1/instances/{id}/resume", Steer, resume)
            .named("resume", "Lets a suspended instance go on, and has a stalled one tried again")
            .body::<Resumption>(Required::False)
            .acknowledges(),
        Route::post("/api/v1/instances/{id}/accept-inputs", Steer, accept_inputs)
            .named("accept_inputs", "Resumes an instance, and lets its steps so far have other inputs")
            .acknowledges(),
        Route::post("/api/v1/instances/{id}/cancel", Steer, cancel)
            .named("cancel", "Asks an instance to cancel, so that its code can clean up")
            .acknowledges(),
        Route::post("/api/v1/instances/{id}/terminate", Steer, terminate)
            .named("terminate", "Ends an instance at once, without running its code")
            .body::<Termination>(Required::False)
            .acknowledges(),
        Route::post("/api/v1/instances/{id}/rewind", Steer, rewind)
            .named("rewind", "Lets a failed instance go on. Without a step, it forgets nothing")
            .body::<Rewinding>(Required::False)
            .gives::<Plan>(200, "What it would do, for a dry run")
            .acknowledges(),
        Route::delete("/api/v1/instances/{id}", Purge, purge)
            .named("purge", "Removes an instance that has ended")
            .parameters::<Reach>()
            .gives::<Purged>(200, "It is gone"),
    ]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Termination {
    output: Option<Json>,
    /// Also terminates all its descendants.
    cascade: Option<bool>,
    /// Lets its children run on. Without this or `cascade`, they are asked to cancel.
    spare_children: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Resumption {
    /// Lets a retry begin that waits to be told this. Any other instance is then left as it is.
    keys: Option<Keys>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Rewinding {
    /// The step to go back to. Those after it are forgotten.
    step: Option<u32>,
    /// Goes ahead even if steps that had an effect are forgotten, and so may run again.
    force: Option<bool>,
    /// Says what would happen, and changes nothing.
    dry_run: Option<bool>,
}

#[derive(Deserialize, IntoParams)]
struct Reach {
    /// Also purges all its descendants.
    cascade: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Purged {
    /// How many instances were removed.
    count: u64,
}

async fn raise(
    State(api): State<Api>,
    Id(id): Id,
    Name(name): Name,
    key: super::Idempotency,
    body: Body,
) -> Reply {
    let raise = api.client.raise(id, Event::named(name), body.payload()?);
    Ok(key.apply(raise).await.map(done)?)
}

async fn suspend(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.suspend(id).await.map(done)?)
}

async fn resume(State(api): State<Api>, Id(id): Id, Fields(how): Fields<Resumption>) -> Reply {
    let resumed = match how.keys {
        Some(keys) => api.client.resume_with_keys(id, keys.into()).await,
        None => api.client.resume(id).await,
    };
    Ok(resumed.map(done)?)
}

async fn accept_inputs(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.accept_inputs(id).await.map(done)?)
}

async fn cancel(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.cancel(id).await.map(done)?)
}

async fn terminate(State(api): State<Api>, Id(id): Id, Fields(how): Fields<Termination>) -> Reply {
    let terminate = how.output.into_iter().fold(api.client.terminate(id), Terminate::output);
    let terminate = match (how.cascade, how.spare_children) {
        (Some(true), Some(true)) => {
            return Err(Problem::bad_request("`cascade` ends the children, so it excludes `spare_children`"));
        }
        (Some(true), _) => terminate.cascade(),
        (_, Some(true)) => terminate.spare_children(),
        _ => terminate,
    };
    Ok(terminate.await.map(done)?)
}

async fn rewind(State(api): State<Api>, Id(id): Id, Fields(how): Fields<Rewinding>) -> Reply {
    let rewind = how.step.into_iter().fold(api.client.rewind(id), Rewind::step);
    let rewind = if how.force == Some(true) { rewind.force() } else { rewind };
    if how.dry_run == Some(true) {
        return json(&Plan::from(&rewind.dry_run().await?));
    }
    Ok(rewind.await.map(done)?)
}

async fn purge(State(api): State<Api>, Id(id): Id, Query(reach): Query<Reach>) -> Reply {
    let purge = api.client.purge(&id);
    let purge = if reach.cascade == Some(true) { purge.cascade() } else { purge };
    match purge.await? {
        0 => Err(Problem::missing("instance", &id)),
        count => json(&Purged { count }),
    }
}
