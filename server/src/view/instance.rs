//! An instance, and a page of them.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Failure, Json, Priority, Span, Status, Time};

/// An instance without its input and output. Its headers are never shown, since they often hold credentials.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Summary {
    pub id: String,
    /// The orchestration.
    pub name: String,
    pub version: Option<String>,
    pub status: Status,
    pub stall_reason: Option<String>,
    /// Whether it is a retry that goes on only once a resume says which idempotency keys its steps get.
    pub awaits_keys: bool,
    pub custom_status: Json,
    /// The number of its current execution, from 0.
    pub execution: u32,
    pub execution_id: String,
    pub parent: Option<Parent>,
    /// For a child, what becomes of it when its parent ends: `cancel_if_abandoned`, `run_on`, `cancel` or `terminate`.
    pub on_parent_end: Option<&'static str>,
    /// The id of the schedule that started it.
    pub schedule: Option<String>,
    pub tags: BTreeMap<String, String>,
    pub memo: BTreeMap<String, String>,
    pub queue: String,
    pub priority: Priority,
    pub timeout: Option<Span>,
    /// Which attempt of its retry policy this is, from 1.
    pub attempt: u32,
    pub created_at: Time,
    pub start_at: Option<Time>,
    pub updated_at: Time,
    pub ended_at: Option<Time>,
}

/// The step of another instance that started this one.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Parent {
    pub id: String,
    pub execution: u32,
    pub step: u32,
}

/// An instance.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Instance {
    #[serde(flatten)]
    pub summary: Summary,
    pub input: Json,
    pub output: Json,
    pub failure: Option<Failure>,
}

/// A page of instances.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Page {
    pub instances: Vec<Summary>,
    /// Pass it as `after` for the next page. A page can be short or empty and not be the last.
    pub next: Option<String>,
}

impl From<&outlast_client::Summary> for Summary {
    fn from(summary: &outlast_client::Summary) -> Self {
        Self {
            id: summary.id.to_string(),
            name: summary.name.clone(),
            version: summary.version.clone(),
            status: Status(summary.status),
            stall_reason: summary.stall_reason.clone(),
            awaits_keys: summary.awaits_keys,
            custom_status: Json::from(&summary.custom_status),
            execution: summary.execution.number(),
            execution_id: summary.execution.to_string(),
            parent: summary.parent.as_ref().map(|parent| Parent {
                id: parent.instance.to_string(),
                execution: parent.execution.number(),
                step: parent.step,
            }),
            on_parent_end: summary.parent.as_ref().map(|_| summary.terms.on_parent_end().name()),
            schedule: summary.schedule.clone(),
            tags: summary.tags.clone(),
            memo: summary.terms.memo().clone(),
            queue: summary.terms.queue().to_owned(),
            priority: summary.terms.priority().into(),
            timeout: summary.terms.timeout().map(Span),
            attempt: summary.terms.attempt(),
            created_at: Time(summary.created_at),
            start_at: summary.start_at.map(Time),
            updated_at: Time(summary.updated_at),
            ended_at: summary.ended_at.map(Time),
        }
    }
}

impl From<&outlast_client::Instance> for Instance {
    fn from(instance: &outlast_client::Instance) -> Self {
        Self {
            summary: Summary::from(&instance.summary),
            input: Json::from(&instance.input),
            output: Json::from(&instance.output),
            failure: instance.failure.as_ref().map(Failure::from),
        }
    }
}

impl From<&outlast_client::Page> for Page {
    fn from(page: &outlast_client::Page) -> Self {
        Self {
            instances: page.instances.iter().map(Summary::from).collect(),
            next: page.next.as_ref().map(ToString::to_string),
        }
    }
}
