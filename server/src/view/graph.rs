//! The report of a task graph.

use outlast_client::graph::{Report, TaskReport, TaskTarget};
use serde::Serialize;
use utoipa::ToSchema;

use super::{Failure, Json, Time};

/// A task graph at one moment.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Graph {
    pub name: String,
    /// `running`, `finished`, `aborted` or `abandoned`.
    pub state: String,
    pub started_at: Time,
    pub ended_at: Option<Time>,
    /// The place of the task that aborted first, or that ended the graph early.
    pub ended_by: Option<usize>,
    pub tasks: Vec<Task>,
}

/// A task of a graph.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Task {
    pub name: String,
    pub description: String,
    /// `activity`, `orchestration` or `event`.
    pub kind: &'static str,
    /// The name of what it calls or waits for.
    pub target: String,
    /// The places of its dependencies among the graph's tasks.
    pub needs: Vec<usize>,
    /// `unstarted`, `waiting`, `finished`, `aborted` or `skipped`.
    pub state: String,
    pub started_at: Option<Time>,
    pub ended_at: Option<Time>,
    pub result: Json,
    pub timed_out: bool,
    pub failure: Option<Failure>,
}

impl From<&Report> for Graph {
    fn from(report: &Report) -> Self {
        Self {
            name: report.name.clone(),
            state: report.state.to_string(),
            started_at: Time(report.started_at),
            ended_at: report.ended_at.map(Time),
            ended_by: report.ended_by,
            tasks: report.tasks.iter().map(Task::from).collect(),
        }
    }
}

impl From<&TaskReport> for Task {
    fn from(task: &TaskReport) -> Self {
        Self {
            name: task.name.clone(),
            description: task.description.clone(),
            kind: match task.target {
                TaskTarget::Orchestration(_) => "orchestration",
                TaskTarget::Event(_) => "event",
                _ => "activity",
            },
            target: task.target.name().to_owned(),
            needs: task.needs.clone(),
            state: task.state.to_string(),
            started_at: task.started_at.map(Time),
            ended_at: task.ended_at.map(Time),
            result: Json(task.result.clone().unwrap_or_default()),
            timed_out: task.timed_out,
            failure: task.failure.as_ref().map(Failure::from),
        }
    }
}
