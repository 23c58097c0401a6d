//! The state and result of a graph and of each of its tasks.

use std::fmt;

use serde::{Deserialize, Serialize, Serializer, de::DeserializeOwned, ser::Error};
use serde_json::Value;

use super::{
    journal::Reason,
    needs::{Reader, decode},
    task::Shape,
};
use crate::{Failure, Payload, Result, Timestamp};

/// A graph at one moment. Its times are the orchestration's clock.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The graph's name.
    pub name: String,
    /// How far it has come.
    pub state: GraphState,
    /// When it started.
    pub started_at: Timestamp,
    /// When it ended.
    pub ended_at: Option<Timestamp>,
    /// The place of the task that aborted first, or that ended the graph early.
    pub ended_by: Option<usize>,
    /// Its tasks, in the order that they were declared.
    pub tasks: Vec<TaskReport>,
}

/// A task at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TaskReport {
    /// Its name.
    pub name: String,
    /// What it is for. It may be empty.
    pub description: String,
    /// What it calls or waits for.
    pub target: TaskTarget,
    /// The places of its dependencies in [`Report::tasks`].
    pub needs: Vec<usize>,
    /// How far it has come.
    pub state: TaskState,
    /// When its step was taken.
    pub started_at: Option<Timestamp>,
    /// When it finished or aborted.
    pub ended_at: Option<Timestamp>,
    /// Its result, if it has finished.
    #[serde(serialize_with = "as_value")]
    pub result: Option<Payload>,
    /// Whether it is a wait that has finished by its timeout. Its result is then `null`.
    pub timed_out: bool,
    /// Why it aborted.
    #[serde(serialize_with = "as_reason")]
    pub failure: Option<Failure>,
}

/// How far a graph has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GraphState {
    /// Some task is waiting.
    #[default]
    Running,
    /// Every task has finished, or one has ended it early.
    Finished,
    /// A task has aborted, and none is waiting any more.
    Aborted,
    /// The code dropped it, or the execution ended first. Its tasks are shown as they were then.
    Abandoned,
}

/// How far a task has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TaskState {
    /// Its dependencies have not finished, or the bound has no room for it.
    Unstarted,
    /// It has started, and the graph waits for its outcome.
    Waiting,
    /// It has a result.
    Finished,
    /// It failed, was cancelled, or could not be started.
    Aborted,
    /// It will never start.
    Skipped,
}

/// What a task calls or waits for, by name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TaskTarget {
    /// It calls this activity.
    Activity(String),
    /// It calls this sub-orchestration.
    Orchestration(String),
    /// It waits for this event.
    Event(String),
}

impl Report {
    /// The task with this name. It looks through them all.
    pub fn task(&self, name: &str) -> Option<&TaskReport> {
        self.tasks.iter().find(|task| task.name == name)
    }

    /// How many tasks are in this state.
    pub fn count(&self, state: TaskState) -> usize {
        self.tasks.iter().filter(|task| task.state == state).count()
    }

    /// Why the graph aborted: the first failure of a task, with a last cause that names the task.
    pub fn failure(&self) -> Option<Failure> {
        let task = self.tasks.get(self.ended_by?)?;
        // The kind and message stay as they are, since a rewind finds the step to run again by them.
        Some(task.failure.clone()?.with_cause(format!("in task {:?} of graph {:?}", task.name, self.name)))
    }
}

impl TaskReport {
    /// The kind of the failure for asking for the result of a task that was skipped or has not ended.
    pub const NO_RESULT: &str = "NoResult";

    pub(super) fn unstarted(Shape { name, description, target, needs }: Shape) -> Self {
        let state = TaskState::Unstarted;
        Self {
            name,
            description,
            target,
            needs,
            state,
            started_at: None,
            ended_at: None,
            result: None,
            timed_out: false,
            failure: None,
        }
    }

    /// Its result as a `T`, or its failure, or else a failure of the kind [`NO_RESULT`](Self::NO_RESULT).
    pub fn output<T: DeserializeOwned>(&self) -> Result<T> {
        self.read(decode)
    }

    pub(super) fn read<T>(&self, read: Reader<T>) -> Result<T> {
        let name = &self.name;
        match (&self.result, &self.failure) {
            (Some(result), _) => read(Some(result).filter(|_| !self.timed_out), name),
            (None, Some(failure)) => Err(failure.clone()),
            (None, None) => Err(Failure::new(
                Self::NO_RESULT,
                format!("task {name:?} is {}, and has no result", self.state),
            )),
        }
    }
}

impl TaskTarget {
    /// The name of the activity, the orchestration or the event.
    pub fn name(&self) -> &str {
        let (Self::Activity(name) | Self::Orchestration(name) | Self::Event(name)) = self;
        name
    }
}

impl fmt::Display for GraphState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Running => "running",
            Self::Finished => "finished",
            Self::Aborted => "aborted",
            Self::Abandoned => "abandoned",
        })
    }
}

impl fmt::Display for TaskState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unstarted => "unstarted",
            Self::Waiting => "waiting",
            Self::Finished => "finished",
            Self::Aborted => "aborted",
            Self::Skipped => "skipped",
        })
    }
}

fn as_value<S: Serializer>(result: &Option<Payload>, serializer: S) -> Result<S::Ok, S::Error> {
    result.as_ref().map(Payload::decode::<Value>).transpose().map_err(S::Error::custom)?.serialize(serializer)
}

fn as_reason<S: Serializer>(failure: &Option<Failure>, serializer: S) -> Result<S::Ok, S::Error> {
    failure.as_ref().map(Reason::from).serialize(serializer)
}
