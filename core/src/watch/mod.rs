//! What the engine shows of its work: metrics and spans, and silence from code that is replayed.
//!
//! An ending is reported by the process whose write decided it, once that write is known to be applied. So
//! it is never reported twice, and not at all if that process dies just then.

pub mod meters;
#[cfg(feature = "opentelemetry")]
pub(crate) mod opentelemetry;
pub(crate) mod quiet;
#[cfg_attr(not(feature = "opentelemetry"), path = "no_spans.rs")]
pub(crate) mod spans;
mod steps;

pub use spans::place_activity;
pub(crate) use steps::{Lapse, Steps};

use crate::{Failure, HistoryEvent, InstanceId, Status, format::Record};

/// How an execution closed.
pub(crate) struct Closing {
    /// What it was, if the instance goes on or its record does not say.
    how: Option<&'static str>,
    failure: Option<Failure>,
}

impl Closing {
    pub(crate) const REPLACED: Self = Self { how: Some("replaced"), failure: None };

    /// What `events` come to, if they close their execution.
    pub(crate) fn of(events: &[HistoryEvent]) -> Option<Self> {
        let (how, failure) = match events {
            [.., HistoryEvent::Completed { .. } | HistoryEvent::Terminated { .. }] => (None, None),
            [.., HistoryEvent::Failed { failure, .. } | HistoryEvent::Aborted { failure, .. }] => {
                (None, Some(failure))
            }
            [.., HistoryEvent::Failed { failure, .. }, HistoryEvent::Retrying { .. }] => {
                (Some("retried"), Some(failure))
            }
            [.., HistoryEvent::ContinuedAsNew { .. }] => (Some("continued"), None),
            _ => return None,
        };
        Some(Self { how, failure: failure.cloned() })
    }

    /// `record` is the last that the execution has.
    pub(crate) fn report(&self, id: &InstanceId, record: &Record) {
        let outcome = self.how.unwrap_or_else(|| record.status().name());
        meters::ended(&record.name, outcome);
        if let Some(failure) = self.failure.as_ref().filter(|_| record.status() != Status::Cancelled) {
            // The message can quote a payload, so only the kind is logged.
            tracing::warn!(instance = %id, kind = failure.kind(), outcome, "the instance has failed");
        }
        spans::execution(id, record, outcome, self.failure.as_ref());
    }
}
