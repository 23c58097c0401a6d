//! Creating, reading and steering schedules.

use std::collections::BTreeMap;

use axum::{extract::State, http::StatusCode, response::IntoResponse};
use outlast_client::{PageToken, Schedule};
use serde::{Deserialize, Serialize};
use utoipa::{ToSchema, openapi::Required};

use super::{
    Api, Problem, Route,
    reply::{Prefix, Reply, done, json},
    request::{Fields, Id, Paging, Query},
    start::{Created, Options, Retry},
};
use crate::{
    Permission::{Create, Purge, Read, Steer},
    access::Caller,
    view::{self, Json, Missed, Overlap, Priority, SchedulePage, Span, Time},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::post("/api/v1/schedules", Create, create)
            .named("create_schedule", "Creates a schedule")
            .body::<NewSchedule>(Required::True)
            .gives::<Created>(201, "It is stored"),
        Route::get("/api/v1/schedules", Read, list)
            .named("list_schedules", "Lists schedules, newest first")
            .parameters::<Paging>()
            .gives::<SchedulePage>(200, "A page"),
        Route::get("/api/v1/schedules/{id}", Read, get)
            .named("get_schedule", "Reads a schedule")
            .gives::<view::Schedule>(200, "The schedule"),
        Route::delete("/api/v1/schedules/{id}", Purge, delete)
            .named("delete_schedule", "Removes a schedule. Its runs stay")
            .acknowledges(),
        Route::post("/api/v1/schedules/{id}/pause", Steer, pause)
            .named("pause_schedule", "Pauses a schedule")
            .acknowledges(),
        Route::post("/api/v1/schedules/{id}/resume", Steer, resume)
            .named("resume_schedule", "Lets a paused schedule go on from its next time")
            .acknowledges(),
        Route::post("/api/v1/schedules/{id}/trigger", Create, trigger)
            .named("trigger_schedule", "Asks for one more run")
            .gives::<Triggered>(202, "A worker will start it"),
    ]
}

/// A schedule to create, with the input and the options of its runs.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSchedule {
    id: String,
    /// The orchestration.
    name: String,
    /// It needs either this or `every`.
    cron: Option<String>,
    every: Option<Span>,
    /// The IANA zone of the cron expression. The default is UTC.
    time_zone: Option<String>,
    overlap: Option<Overlap>,
    missed: Option<Missed>,
    paused: Option<bool>,
    start_at: Option<Time>,
    end_at: Option<Time>,
    input: Option<Json>,
    version: Option<String>,
    tags: Option<BTreeMap<String, String>>,
    memo: Option<BTreeMap<String, String>>,
    headers: Option<BTreeMap<String, String>>,
    queue: Option<String>,
    priority: Option<Priority>,
    timeout: Option<Span>,
    retry: Option<Retry>,
}

#[derive(Serialize, ToSchema)]
struct Triggered {
    /// The id that the run will have.
    id: String,
}

async fn create(State(api): State<Api>, prefix: Prefix, Fields(new): Fields<NewSchedule>) -> Reply {
    let mut schedule = match (new.cron, new.every) {
        (Some(expression), None) => Schedule::cron(expression),
        (None, Some(interval)) => Schedule::every(interval.0),
        _ => return Err(Problem::bad_request("a schedule needs either `cron` or `every`")),
    };
    schedule.time_zone = new.time_zone;
    schedule.overlap = new.overlap.map(Into::into).unwrap_or_default();
    schedule.missed = new.missed.map(Into::into).unwrap_or_default();
    schedule.paused = new.paused == Some(true);
    schedule.start_at = new.start_at.map(|time| time.0);
    schedule.end_at = new.end_at.map(|time| time.0);

    let NewSchedule { id, version, tags, memo, headers, queue, priority, timeout, retry, .. } = new;
    let runs = Options { version, tags, memo, headers, queue, priority, timeout, retry }.of(new.name, &api);
    api.client.schedules().create(&id, schedule, runs, new.input.unwrap_or_default()).await?;
    let location = prefix.location("schedules", &id);
    Ok((StatusCode::CREATED, location, json(&Created { id, created: true })?).into_response())
}

async fn list(State(api): State<Api>, Query(paging): Query<Paging>) -> Reply {
    let after: Option<PageToken> = paging.after().map(str::parse).transpose()?;
    json(&SchedulePage::from(
        &api.client.schedules().list().page_size(paging.page_size()).after(after).await?,
    ))
}

async fn get(State(api): State<Api>, Id(id): Id) -> Reply {
    let schedule = api.client.schedules().get(&id).await?;
    json(&view::Schedule::from(&schedule.ok_or_else(|| Problem::missing("schedule", &id))?))
}

async fn delete(State(api): State<Api>, Id(id): Id) -> Reply {
    let was_there = api.client.schedules().delete(&id).await?;
    was_there.then_some(()).map(done).ok_or_else(|| Problem::missing("schedule", &id))
}

async fn pause(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.schedules().pause(id).await.map(done)?)
}

async fn resume(State(api): State<Api>, Id(id): Id) -> Reply {
    Ok(api.client.schedules().resume(id).await.map(done)?)
}

async fn trigger(State(api): State<Api>, caller: Caller, Id(id): Id) -> Reply {
    use outlast_client::Overlap::{Cancel, Terminate};
    if api
        .client
        .schedules()
        .get(&id)
        .await?
        .is_some_and(|it| matches!(it.schedule.overlap, Cancel | Terminate))
    {
        caller.require(Steer)?;
    }
    let run = api.client.schedules().trigger(id).await?;
    Ok((StatusCode::ACCEPTED, json(&Triggered { id: run.to_string() })?).into_response())
}
