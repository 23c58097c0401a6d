//! Why a saved history did not replay.

use std::{
    fmt::{self, Write},
    io,
    path::PathBuf,
};

use outlast_core::{HistoryEvent, InstanceId, Invalid};

/// The place where code and a history part. A worker with that code would stall the instance there.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the replay of {instance:?} stops at event {index}: {reason}")]
#[non_exhaustive]
pub struct Divergence {
    /// The instance that wrote the history.
    pub instance: InstanceId,
    /// The place of `event` in the history, from 0.
    pub index: usize,
    /// The event that the code did not repeat. If the code took a step too many, or panicked, the event that it
    /// was reacting to.
    pub event: HistoryEvent,
    /// What the history has, such as `activity "reserve" (step 1)`. Absent after a panic or a foreign future.
    pub expected: Option<String>,
    /// What the code did instead. Absent when `expected` is.
    pub actual: Option<String>,
    /// The reason that the stalled instance would show.
    pub reason: String,
}

/// Why a saved history did not replay.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// The code parts from the history.
    #[error(transparent)]
    Diverged(Box<Divergence>),
    /// No code is registered for the history's orchestration and version.
    #[error(
        "no code is registered for orchestration {name:?} {}",
        .version.as_ref().map_or("with no version".to_owned(), |version| format!("of version {version:?}"))
    )]
    #[non_exhaustive]
    Unregistered {
        /// The orchestration.
        name: String,
        /// Its version.
        version: Option<String>,
    },
    /// A file is no saved history, is damaged or comes from a newer release; or a folder holds no file.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// A file or a folder cannot be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Each file that did not replay, and why.
    #[error("{}", listed(.0))]
    Files(Vec<(PathBuf, ReplayError)>),
}

/// A test that fails prints this form.
impl fmt::Debug for ReplayError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

fn listed(files: &[(PathBuf, ReplayError)]) -> String {
    let mut text = "not every history replays".to_owned();
    for (path, error) in files {
        let _ = write!(text, "\n  {}: {error}", path.display());
    }
    text
}
