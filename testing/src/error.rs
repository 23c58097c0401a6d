//! Why a sandbox gave no result.

use std::{fmt, time::Duration};

use outlast_core::{Failure, InstanceId, Invalid};

/// Why a sandbox could not start, or gave no result.
#[derive(Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An instance is stalled. It may be another than the one awaited, such as its child.
    #[error("the instance {id:?} is stalled: {reason}")]
    #[non_exhaustive]
    Stalled {
        /// The instance.
        id: InstanceId,
        /// Why.
        reason: String,
    },
    /// The instance had not ended at the sandbox's time limit.
    #[error("the instance {id:?} has not ended after {}: {}", span(*.waited), likely_cause(.unregistered))]
    #[non_exhaustive]
    Unfinished {
        /// The instance.
        id: InstanceId,
        /// The limit.
        waited: Duration,
        /// The activities and orchestrations whose work is waiting, and for which the sandbox has no code.
        unregistered: Vec<String>,
    },
    /// A name, a setting or the runtime will not do, or an input has another type than was asked for.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// The instance failed, was cancelled or was terminated, or another of the client's calls failed.
    #[error(transparent)]
    Client(#[from] outlast_client::Error),
}

impl Error {
    /// What the instance failed with, if that is the error.
    pub fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Client(outlast_client::Error::Failed { failure, .. }) => Some(failure),
            _ => None,
        }
    }
}

/// A test that fails prints this form.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

fn span(duration: Duration) -> String {
    match duration.as_secs() / 86_400 {
        0 | 1 => format!("{duration:?}"),
        days => format!("{days} days"),
    }
}

fn likely_cause(unregistered: &[String]) -> String {
    if unregistered.is_empty() {
        return "it may wait for an event that nobody raises, or need a longer `time_limit`".to_owned();
    }
    format!("register or fake {}", unregistered.join(", and "))
}
