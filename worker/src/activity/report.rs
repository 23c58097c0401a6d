//! The span and the metrics of one run of an activity.

use outlast_core::{
    HistoryEvent,
    engine::{meters, place_activity},
};
use tokio::time::Instant;
use tracing::{Span, field::Empty};

use super::attempt::Attempt;

pub(super) struct Report {
    pub(super) span: Span,
    began: Instant,
}

impl Report {
    pub(super) fn begin(attempt: &Attempt) -> Self {
        let span = tracing::info_span!(
            parent: None,
            "activity",
            otel.name = format!("activity {}", attempt.name),
            outlast.instance = attempt.instance.as_str(),
            outlast.execution = %attempt.execution,
            outlast.step = i64::from(attempt.step),
            outlast.attempt = i64::from(attempt.number),
            outlast.outcome = Empty,
            "error.type" = Empty,
            otel.status_description = Empty,
        );
        place_activity(&span, attempt.execution, &attempt.terms);
        Self { span, began: Instant::now() }
    }

    /// `event` is `None` if the run has no outcome to record.
    pub(super) fn end(self, attempt: &Attempt, event: Option<&HistoryEvent>) {
        let outcome = match event {
            None => "interrupted",
            Some(HistoryEvent::ActivityFailed { failure, .. }) if failure.is_cancellation() => "cancelled",
            Some(HistoryEvent::ActivityFailed { failure, .. }) => {
                self.span.record("error.type", failure.kind());
                self.span.record("otel.status_description", failure.message());
                "failed"
            }
            Some(_) => "completed",
        };
        // A span ends when it is last left, which for a run that timed out or was dropped is long ago.
        self.span.in_scope(|| self.span.record("outlast.outcome", outcome));
        meters::activity(&attempt.name, outcome, self.began.elapsed());
    }
}
