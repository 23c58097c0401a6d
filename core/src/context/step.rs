//! The future of one step.

use std::{
    borrow::Cow,
    fmt,
    pin::Pin,
    task::{self, Poll},
};

use super::Context;
use crate::{
    Payload, Result,
    replay::{CellId, Outcome},
};

/// A step that an orchestration has taken. Await it for its outcome, alone or in any combinator.
#[must_use = "await the step for its outcome, or `drop` it to say that the outcome does not matter"]
pub struct Step<T> {
    context: Context,
    cell: CellId,
    name: Cow<'static, str>,
    finish: fn(Outcome, &str) -> T,
}

impl<T> Step<T> {
    /// `finish` turns the outcome into the user's type. It is given `name` for its errors.
    pub(super) fn new(
        context: &Context,
        cell: CellId,
        name: Cow<'static, str>,
        finish: fn(Outcome, &str) -> T,
    ) -> Self {
        Self { context: context.clone(), cell, name, finish }
    }

    pub(super) fn cell(&self) -> CellId {
        self.cell
    }

    /// Cancels the step, unless it has ended. A sleep or a wait then fails with
    /// [`Failure::CANCELLED`](crate::Failure::CANCELLED). An activity or a child is asked to stop and is not
    /// tried again. Await the step to learn how it ended: it may clean up first, or finish anyway.
    pub fn cancel(&self) {
        self.context.state().cancel(self.cell, "the step");
    }
}

impl<T> Step<Result<T>> {
    /// Polls for the result as the history has it, once that is known to be a `T`. A timeout gives `None`.
    pub(crate) fn poll_recorded(&self, cx: &task::Context<'_>) -> Poll<Result<Option<Payload>>> {
        let polled = self.context.state().poll(self.cell, cx.waker());
        polled.map(|outcome| {
            let recorded = match &outcome {
                Outcome::Returned(output) => Some(output.clone()),
                Outcome::Arrived(letter) => Some(letter.event.data.clone()),
                _ => None,
            };
            (self.finish)(outcome, &self.name).map(|_| recorded)
        })
    }
}

impl Outcome {
    pub(super) fn into_payload(self) -> Result<Payload> {
        match self {
            Self::Failed(failure) => Err(failure),
            Self::Returned(output) => Ok(output),
            Self::Arrived(letter) => Ok(letter.event.data),
            Self::Elapsed | Self::Delivered(_) => Ok(Payload::default()),
        }
    }
}

impl<T> Future for Step<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<T> {
        let polled = self.context.state().poll(self.cell, cx.waker());
        polled.map(|outcome| (self.finish)(outcome, &self.name))
    }
}

impl<T> Drop for Step<T> {
    fn drop(&mut self) {
        self.context.state().abandon(self.cell);
    }
}

impl<T> fmt::Debug for Step<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Step").field(&self.name).finish()
    }
}
