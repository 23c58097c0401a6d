//! A schedule, and a page of them.

use std::collections::BTreeMap;

use outlast_client::{Cadence, ScheduleDetails};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Failure, Json, Priority, Span, Time};

/// A schedule without the input and options of its runs.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct ScheduleSummary {
    pub id: String,
    /// The orchestration that it starts.
    pub name: String,
    pub version: Option<String>,
    /// It has either this or `every`.
    pub cron: Option<String>,
    pub every: Option<Span>,
    pub time_zone: Option<String>,
    pub overlap: Overlap,
    pub missed: Missed,
    pub paused: bool,
    pub start_at: Option<Time>,
    pub end_at: Option<Time>,
    /// When it fires next. It is past while no worker is up.
    pub next_at: Option<Time>,
    /// The ids of its runs that have not ended.
    pub running: Vec<String>,
    /// How many runs are waiting to start.
    pub waiting: usize,
    pub started: u64,
    /// How many times were skipped because of an overlap, a pause or a taken id.
    pub skipped: u64,
    /// How many times got no run because no worker came to them in time.
    pub times_missed: u64,
    pub last_run: Option<String>,
    pub last_failure: Option<Failure>,
    pub stall_reason: Option<String>,
    pub created_at: Time,
}

/// A schedule, with the input and options of its runs.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Schedule {
    #[serde(flatten)]
    pub summary: ScheduleSummary,
    pub input: Json,
    pub tags: BTreeMap<String, String>,
    pub memo: BTreeMap<String, String>,
    pub queue: String,
    pub priority: Priority,
    pub timeout: Option<Span>,
}

/// A page of schedules.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct SchedulePage {
    pub schedules: Vec<ScheduleSummary>,
    /// Pass it as `after` for the next page.
    pub next: Option<String>,
}

/// What a schedule does when a time comes and an earlier run has not ended.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Overlap {
    Skip,
    BufferOne,
    BufferAll,
    Allow,
    Cancel,
    Terminate,
}

/// What a schedule does about times that passed with no worker up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Missed {
    Skip,
    RunOnce,
    /// Each time that is at most this old runs.
    CatchUp(Span),
}

impl From<&outlast_client::ScheduleSummary> for ScheduleSummary {
    fn from(summary: &outlast_client::ScheduleSummary) -> Self {
        let schedule = &summary.schedule;
        let (cron, every) = match &schedule.cadence {
            Cadence::Cron(expression) => (Some(expression.clone()), None),
            Cadence::Every(interval) => (None, Some(Span(*interval))),
            _ => (None, None),
        };
        Self {
            id: summary.id.clone(),
            name: summary.name.clone(),
            version: summary.version.clone(),
            cron,
            every,
            time_zone: schedule.time_zone.clone(),
            overlap: schedule.overlap.into(),
            missed: schedule.missed.into(),
            paused: schedule.paused,
            start_at: schedule.start_at.map(Time),
            end_at: schedule.end_at.map(Time),
            next_at: summary.next.map(Time),
            running: summary.running.iter().map(ToString::to_string).collect(),
            waiting: summary.waiting,
            started: summary.started,
            skipped: summary.skipped,
            times_missed: summary.times_missed,
            last_run: summary.last_run.as_ref().map(ToString::to_string),
            last_failure: summary.last_failure.as_ref().map(Failure::from),
            stall_reason: summary.stall_reason.clone(),
            created_at: Time(summary.created_at),
        }
    }
}

impl From<&ScheduleDetails> for Schedule {
    fn from(details: &ScheduleDetails) -> Self {
        Self {
            summary: ScheduleSummary::from(&details.summary),
            input: Json::from(&details.input),
            tags: details.tags.clone(),
            memo: details.terms.memo().clone(),
            queue: details.terms.queue().to_owned(),
            priority: details.terms.priority().into(),
            timeout: details.terms.timeout().map(Span),
        }
    }
}

impl From<&outlast_client::SchedulePage> for SchedulePage {
    fn from(page: &outlast_client::SchedulePage) -> Self {
        Self {
            schedules: page.schedules.iter().map(ScheduleSummary::from).collect(),
            next: page.next.as_ref().map(ToString::to_string),
        }
    }
}

impl From<outlast_client::Overlap> for Overlap {
    fn from(overlap: outlast_client::Overlap) -> Self {
        match overlap {
            outlast_client::Overlap::BufferOne => Self::BufferOne,
            outlast_client::Overlap::BufferAll => Self::BufferAll,
            outlast_client::Overlap::Allow => Self::Allow,
            outlast_client::Overlap::Cancel => Self::Cancel,
            outlast_client::Overlap::Terminate => Self::Terminate,
            _ => Self::Skip,
        }
    }
}

impl From<Overlap> for outlast_client::Overlap {
    fn from(overlap: Overlap) -> Self {
        match overlap {
            Overlap::Skip => Self::Skip,
            Overlap::BufferOne => Self::BufferOne,
            Overlap::BufferAll => Self::BufferAll,
            Overlap::Allow => Self::Allow,
            Overlap::Cancel => Self::Cancel,
            Overlap::Terminate => Self::Terminate,
        }
    }
}

impl From<outlast_client::Missed> for Missed {
    fn from(missed: outlast_client::Missed) -> Self {
        match missed {
            outlast_client::Missed::Skip => Self::Skip,
            outlast_client::Missed::CatchUp(age) => Self::CatchUp(Span(age)),
            _ => Self::RunOnce,
        }
    }
}

impl From<Missed> for outlast_client::Missed {
    fn from(missed: Missed) -> Self {
        match missed {
            Missed::Skip => Self::Skip,
            Missed::RunOnce => Self::RunOnce,
            Missed::CatchUp(age) => Self::CatchUp(age.0),
        }
    }
}
