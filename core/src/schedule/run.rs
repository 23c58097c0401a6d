//! What a run is told of the schedule that started it.

use minicbor::{Decode, Encode};
use serde::de::DeserializeOwned;

use crate::{Failure, Invalid, Payload, Timestamp, limits};

/// Why an instance was started by a schedule, and how the runs before it ended.
/// [`Context::scheduled`](crate::Context::scheduled) gives it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct ScheduledRun {
    /// The schedule's id.
    #[n(0)]
    pub schedule: String,
    /// The time that this run is for, however late it started. For a triggered run, the time of that call.
    #[n(1)]
    pub time: Timestamp,
    /// Whether a client triggered it.
    #[n(2)]
    pub is_triggered: bool,
    #[n(3)]
    pub(crate) outcomes: Outcomes,
}

/// How the latest runs ended.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Outcomes {
    #[n(0)]
    pub(crate) result: Payload,
    #[n(1)]
    pub(crate) failure: Option<Failure>,
    /// The size of a result that was too large to keep.
    #[n(2)]
    oversize: Option<usize>,
}

impl ScheduledRun {
    /// What the last run that completed returned, even if others have failed since. It fails if that is not a
    /// `T`, or was over 64 KiB of JSON.
    pub fn last_result<T: DeserializeOwned>(&self) -> Result<Option<T>, Invalid> {
        const WHAT: &str = "the last run's result";
        let Outcomes { result, oversize, .. } = &self.outcomes;
        limits::at_most(WHAT, oversize.unwrap_or(0), limits::LAST_RESULT_BYTES, "bytes")?;
        result.text().map(|_| result.decode_as(WHAT)).transpose()
    }

    /// Why the last run that ended did not complete, if it did not.
    pub fn last_failure(&self) -> Option<&Failure> {
        self.outcomes.failure.as_ref()
    }
}

impl Outcomes {
    pub(super) fn note(&mut self, outcome: Result<Payload, Failure>) {
        match outcome {
            Ok(result) => {
                let oversize = result.text().map(str::len).filter(|size| *size > limits::LAST_RESULT_BYTES);
                let result = if oversize.is_none() { result } else { Payload::default() };
                *self = Self { result, failure: None, oversize };
            }
            Err(failure) => self.failure = Some(failure),
        }
    }
}
