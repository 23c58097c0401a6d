//! Why a machine cannot go on.

use crate::{HistoryEvent, Invalid};

/// Why the code cannot go on. The machine is then useless, and the instance stalls.
///
/// Its text may quote payloads, so a log gets its [`summary`](Self::summary).
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Stuck {
    reason: String,
    summary: Option<String>,
    difference: Option<Box<Difference>>,
}

#[derive(Clone, Debug)]
struct Difference {
    expected: String,
    actual: String,
    recorded: Option<HistoryEvent>,
}

impl Stuck {
    /// For a reason that quotes no payload.
    pub(crate) fn new(reason: String) -> Self {
        Self { reason, summary: None, difference: None }
    }

    /// For one that may.
    pub(crate) fn quoting(reason: String, summary: String) -> Self {
        Self { summary: Some(summary), ..Self::new(reason) }
    }

    /// For a stored value that the code's type does not fit.
    pub(crate) fn unreadable(problem: impl std::fmt::Display) -> Self {
        let summary = "this release cannot read a stored value";
        Self::quoting(format!("{summary}: {problem}"), summary.to_owned())
    }

    /// For a side effect's value that JSON cannot hold.
    pub(crate) fn unwritable(invalid: &Invalid) -> Self {
        Self::quoting(invalid.to_string(), "a side effect's value cannot be written as JSON".to_owned())
    }

    /// For code that has left a timer or a task with a runtime.
    pub fn foreign_future() -> Self {
        Self::new(
            "the orchestration uses a foreign future, such as tokio's `timeout`, `sleep` or `spawn`, which cannot \
             be replayed: use Event::timeout or Context::sleep for time, and an activity for I/O"
                .to_owned(),
        )
    }

    /// `recorded` is the event that `expected` describes, if there is one.
    pub(super) fn differs(expected: String, actual: String, recorded: Option<&HistoryEvent>) -> Self {
        let summary = "the code no longer matches the history";
        let reason = format!("{summary}: expected {expected}, actual {actual}");
        let difference = Difference { expected, actual, recorded: recorded.cloned() };
        Self { difference: Some(Box::new(difference)), ..Self::quoting(reason, summary.to_owned()) }
    }

    /// The same, with what the history has and what the code did.
    pub(super) fn between(self, expected: String, actual: String) -> Self {
        Self { difference: Some(Box::new(Difference { expected, actual, recorded: None })), ..self }
    }

    /// The same, with the event that the code failed to repeat.
    pub(super) fn at(mut self, recorded: &HistoryEvent) -> Self {
        if let Some(difference) = &mut self.difference {
            difference.recorded = Some(recorded.clone());
        }
        self
    }

    /// The reason without any value that the engine took from a payload.
    pub fn summary(&self) -> &str {
        self.summary.as_deref().unwrap_or(&self.reason)
    }

    /// What the history has and what the code did, if that is the trouble.
    pub fn difference(&self) -> Option<(&str, &str)> {
        self.difference.as_ref().map(|difference| (&*difference.expected, &*difference.actual))
    }

    /// The event that the code failed to repeat.
    pub(crate) fn recorded(&self) -> Option<&HistoryEvent> {
        self.difference.as_ref()?.recorded.as_ref()
    }
}
