//! The span, the metrics and the observers' news of one run of an activity.

use std::sync::Arc;

use outlast_core::{
    HistoryEvent,
    engine::{meters, place_activity},
};
use tokio::time::Instant;
use tracing::{Span, field::Empty};

use super::{Interruption, Outcome, Watchers, attempt::Attempt};

/// If it is dropped before its end, so was the worker.
pub(super) struct Report<'a> {
    pub(super) span: Span,
    attempt: &'a Arc<Attempt>,
    /// Until they have heard of the end.
    watchers: Option<&'a Watchers>,
    began: Instant,
}

impl<'a> Report<'a> {
    pub(super) fn begin(attempt: &'a Arc<Attempt>, watchers: &'a Watchers) -> Self {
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
        watchers.started(attempt);
        Self { span, attempt, watchers: Some(watchers), began: Instant::now() }
    }

    /// `event` is `None` if the run has no outcome to record.
    pub(super) fn end(mut self, event: Option<&HistoryEvent>) {
        let (outcome, word) = match event {
            None => (Outcome::Interrupted, "interrupted"),
            Some(HistoryEvent::ActivityFailed { failure, .. }) if failure.is_cancellation() => {
                (Outcome::Cancelled, "cancelled")
            }
            Some(HistoryEvent::ActivityFailed { failure, .. }) => {
                self.span.record("error.type", failure.kind());
                self.span.record("otel.status_description", failure.message());
                (Outcome::Failed(failure), "failed")
            }
            Some(_) => (Outcome::Completed, "completed"),
        };
        // A span ends when it is last left, which for a run that timed out or was dropped is long ago.
        self.span.in_scope(|| self.span.record("outlast.outcome", word));
        let took = self.began.elapsed();
        meters::activity(&self.attempt.name, word, took);
        if let Some(watchers) = self.watchers.take() {
            watchers.ended(self.attempt, outcome, took);
        }
    }
}

impl Drop for Report<'_> {
    fn drop(&mut self) {
        if let Some(watchers) = self.watchers {
            // Code on a thread is not dropped with it, and has no other way to learn.
            self.attempt.interrupt(Interruption::Shutdown);
            watchers.ended(self.attempt, Outcome::Interrupted, self.began.elapsed());
        }
    }
}
