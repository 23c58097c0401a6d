//! What a client sees of an instance.

use std::{collections::BTreeMap, ops::Deref};

use outlast_core::{
    ExecutionId, Failure, InstanceId, Parent, Payload, Status, Terms, Timestamp,
    engine::{Record, schedule_name},
};

/// An instance without its input and output, as a listing gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Its id.
    pub id: InstanceId,
    /// The orchestration.
    pub name: String,
    /// The version of its current execution.
    pub version: Option<String>,
    /// Where it is in its life.
    pub status: Status,
    /// Why it is stalled, if it is.
    pub stall_reason: Option<String>,
    /// Whether it is a retry that waits to be told [which keys to use](crate::Client::resume_with_keys).
    pub awaits_keys: bool,
    /// What its code last set with `set_custom_status`.
    pub custom_status: Payload,
    /// Its current execution.
    pub execution: ExecutionId,
    /// The step that started it, if it is a sub-orchestration.
    pub parent: Option<Parent>,
    /// The id of the schedule that started it, if one did.
    pub schedule: Option<String>,
    /// Its tags.
    pub tags: BTreeMap<String, String>,
    /// Its task queue, memo, headers, timeout and attempt.
    pub terms: Terms,
    /// When it was started.
    pub created_at: Timestamp,
    /// The earliest time for its current execution to run, if it was given one.
    pub start_at: Option<Timestamp>,
    /// When it last changed.
    pub updated_at: Timestamp,
    /// When it ended.
    pub ended_at: Option<Timestamp>,
}

/// An instance. The fields of its [`Summary`] can be read straight from it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Instance {
    /// All but the payloads.
    pub summary: Summary,
    /// The input of its current execution.
    pub input: Payload,
    /// What it returned, or was terminated with. Absent until then.
    pub output: Payload,
    /// Why it failed, if it did or was cancelled.
    pub failure: Option<Failure>,
}

impl Deref for Instance {
    type Target = Summary;
    fn deref(&self) -> &Summary {
        &self.summary
    }
}

impl Summary {
    pub(crate) fn new(id: InstanceId, record: Record) -> Self {
        let head = record.parent.as_ref().map(|parent| &parent.instance).filter(|id| id.is_of_schedule());

        let schedule = head.map(|head| schedule_name(head).to_owned());
        Self {
            id,
            status: record.status(),
            ended_at: record.ended_at(),
            stall_reason: record.stall_reason().map(str::to_owned),
            awaits_keys: !record.status().is_ended() && record.doubt.is_some(),
            name: record.name,
            version: record.version,
            custom_status: record.custom_status,
            execution: record.execution,
            parent: record.parent.filter(|_| schedule.is_none()),
            schedule,
            tags: record.tags,
            terms: record.terms,
            created_at: record.created_at,
            start_at: record.start_at,
            updated_at: record.updated_at,
        }
    }
}
