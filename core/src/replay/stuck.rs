//! Why a machine cannot go on.

use crate::HistoryEvent;

/// Why the code cannot go on. The machine is then useless, and the instance stalls.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Stuck {
    reason: String,
    difference: Option<Box<Difference>>,
}

#[derive(Clone, Debug)]
struct Difference {
    expected: String,
    actual: String,
    recorded: Option<HistoryEvent>,
}

impl Stuck {
    pub(crate) fn new(reason: String) -> Self {
        Self { reason, difference: None }
    }

    /// `recorded` is the event that `expected` describes, if there is one.
    pub(super) fn differs(expected: String, actual: String, recorded: Option<&HistoryEvent>) -> Self {
        Self {
            reason: format!("the code no longer matches the history: expected {expected}, actual {actual}"),
            difference: Some(Box::new(Difference { expected, actual, recorded: recorded.cloned() })),
        }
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
