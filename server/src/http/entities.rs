//! Reading, signalling and cleaning up entities.

use axum::extract::State;
use outlast_client::{ListEntities, Operation, PageToken};
use outlast_core::engine::entity::{entity_parts, parse_entity_id};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema, openapi::Required};

use super::{
    Api, Idempotency, Problem, Route,
    reply::{Reply, done, json},
    request::{Body, Id, Name, Paging, Query},
};
use crate::{
    Permission::{Purge, RaiseEvent, Read, Steer},
    view::{BlockingOperation, Entity, EntityPage, Json, Time},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::get("/api/v1/entities", Read, list)
            .named("list_entities", "Lists entities, newest first")
            .parameters::<Filter>()
            .parameters::<Paging>()
            .gives::<EntityPage>(200, "A page"),
        Route::get("/api/v1/entities/{id}", Read, get)
            .named("get_entity", "Reads an entity, whose id is `@name@key`")
            .gives::<Entity>(200, "The entity"),
        Route::post("/api/v1/entities/{id}/operations/{name}", RaiseEvent, signal)
            .named("signal_entity", "Sends an operation to an entity, which need not exist")
            .parameters::<Timing>()
            .idempotent()
            .body::<Json>(Required::False)
            .acknowledges(),
        Route::post("/api/v1/entities/{id}/resume", Steer, resume)
            .named("resume_entity", "Has a stalled entity tried again now")
            .acknowledges(),
        Route::post("/api/v1/entities/{id}/set-aside", Steer, set_aside)
            .named("set_aside_operation", "Sets aside the operation that has stalled an entity")
            .gives::<BlockingOperation>(200, "A signal is now a dead letter, and a call has failed"),
        Route::post("/api/v1/bulk/clean-entities", Purge, clean)
            .named(
                "clean_entities",
                "Removes entities that are empty, and releases locks whose holder is gone",
            )
            .gives::<Cleaned>(200, "It is done"),
    ]
}

#[derive(Deserialize, IntoParams)]
struct Filter {
    /// In any letter case.
    name: Option<String>,
    /// Such as `@counter@eu-`.
    id_prefix: Option<String>,
    /// Also lists those that have no state.
    with_empty: Option<bool>,
}

#[derive(Deserialize, IntoParams)]
struct Timing {
    /// The operation runs no sooner than this.
    at: Option<Time>,
}

#[derive(Serialize, ToSchema)]
struct Cleaned {
    removed: u64,
    released: u64,
}

async fn list(State(api): State<Api>, Query(filter): Query<Filter>, Query(paging): Query<Paging>) -> Reply {
    let after: Option<PageToken> = paging.after().map(str::parse).transpose()?;
    let mut list = api.client.entities().list().page_size(paging.page_size()).after(after);
    list = filter.name.into_iter().fold(list, ListEntities::name);
    list = filter.id_prefix.into_iter().fold(list, ListEntities::id_prefix);
    list = if filter.with_empty == Some(true) { list.with_empty() } else { list };
    json(&EntityPage::from(&list.await?))
}

async fn get(State(api): State<Api>, Id(id): Id) -> Reply {
    let entities = api.client.entities();
    let summary = entities.get(&id).await?.ok_or_else(|| Problem::missing("entity", &id))?;
    json(&Entity::new(&summary, entities.payload(Ok(summary.id.clone())).await?))
}

async fn signal(
    State(api): State<Api>,
    Id(id): Id,
    Name(operation): Name,
    Query(timing): Query<Timing>,
    idempotency: Idempotency,
    body: Body,
) -> Reply {
    let (id, input) = (parse_entity_id(&id)?, body.payload()?);
    let (name, key) = entity_parts(&id).unwrap_or_default();
    let target = Operation::<(), Json, ()>::named(outlast_client::Entity::named(name), operation).key(key);
    let target = timing.at.into_iter().fold(target, |target, time| target.at(time.0));
    let sent = match idempotency.key {
        Some(key) => api.client.entities().signal_once(target, input, key).await,
        None => api.client.entities().signal(target, input).await,
    };
    Ok(sent.map(done)?)
}

async fn resume(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.entities().resume(id).await.map(done)?)
}

async fn set_aside(State(api): State<Api>, Id(id): Id) -> Reply {
    json(&BlockingOperation::from(&api.client.entities().set_aside(id).await?))
}

async fn clean(State(api): State<Api>) -> Reply {
    let cleaned = api.client.entities().clean().await?;
    json(&Cleaned { removed: cleaned.removed, released: cleaned.released })
}
