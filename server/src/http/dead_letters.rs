//! Reading dead letters, sending them again, and discarding them.

use axum::extract::State;
use outlast_client::ListDeadLetters;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    Api, Problem, Route,
    reply::{Reply, done, json},
    request::{Id, Paging, Query},
};
use crate::{
    Permission::{Purge, RaiseEvent, ReadHistory},
    view::{DeadLetter, DeadLetterPage},
};

/// A dead letter has an event's data, which is otherwise seen only in a history.
pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::get("/api/v1/dead-letters", ReadHistory, list)
            .named("list_dead_letters", "Lists the events and signals that could not be delivered")
            .parameters::<Filter>()
            .parameters::<Paging>()
            .gives::<DeadLetterPage>(200, "A page"),
        Route::get("/api/v1/dead-letters/{id}", ReadHistory, get)
            .named("get_dead_letter", "Reads a dead letter")
            .gives::<DeadLetter>(200, "The dead letter"),
        Route::post("/api/v1/dead-letters/{id}/resend", RaiseEvent, resend)
            .named("resend_dead_letter", "Sends a dead letter to its target again, and removes it")
            .acknowledges(),
        Route::delete("/api/v1/dead-letters/{id}", Purge, discard)
            .named("discard_dead_letter", "Removes a dead letter for good")
            .says(204, "It is gone"),
    ]
}

#[derive(Deserialize, IntoParams)]
struct Filter {
    /// Only those that were meant for this instance or entity, which need not exist.
    target: Option<String>,
}

async fn list(State(api): State<Api>, Query(filter): Query<Filter>, Query(paging): Query<Paging>) -> Reply {
    let after = paging.after().map(str::parse).transpose()?;
    let list = api.client.dead_letters().list().page_size(paging.page_size()).after(after);
    json(&DeadLetterPage::from(&filter.target.into_iter().fold(list, ListDeadLetters::target).await?))
}

async fn get(State(api): State<Api>, Id(id): Id) -> Reply {
    let letter = api.client.dead_letters().get(id.parse()?).await?;
    json(&DeadLetter::from(&letter.ok_or_else(|| Problem::missing("dead letter", &id))?))
}

async fn resend(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.dead_letters().resend(id.parse()?).await.map(drop).map(done)?)
}

async fn discard(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.dead_letters().discard(id.parse()?).await.map(done)?)
}
