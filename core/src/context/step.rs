//! The future of one step.

use std::{
    borrow::Cow,
    fmt,
    pin::Pin,
    task::{self, Poll, ready},
};

use super::Context;
use crate::{
    Failure, Payload, Result,
    replay::{CellId, Outcome},
};

/// A step that an orchestration has taken. Await it for its outcome, alone or in any combinator.
#[must_use = "await the step for its outcome, or `drop` it to say that the outcome does not matter"]
pub struct Step<T> {
    context: Context,
    cell: CellId,
    name: Cow<'static, str>,
    finish: fn(Outcome, &str) -> T,
    /// For a call, finds the failure in what `finish` has made of a result that it could not read.
    unreadable: fn(&T) -> Option<&Failure>,
}

impl<T> Step<T> {
    /// `finish` turns the outcome into the user's type. It is given `name` for its errors.
    pub(super) fn new(
        context: &Context,
        cell: CellId,
        name: Cow<'static, str>,
        finish: fn(Outcome, &str) -> T,
    ) -> Self {
        Self { context: context.clone(), cell, name, finish, unreadable: |_| None }
    }

    /// Gives `None` if the result cannot be read, and the instance stalls.
    fn read(&self, outcome: Outcome) -> Option<T> {
        let has_returned = matches!(outcome, Outcome::Returned(_));
        let output = (self.finish)(outcome, &self.name);
        let failure = (self.unreadable)(&output).filter(|_| has_returned);
        let stalls = failure.is_some_and(|failure| self.context.state().stall_on_unreadable(failure));
        (!stalls).then_some(output)
    }

    pub(super) fn cell(&self) -> CellId {
        self.cell
    }

    /// Cancels the step, unless it has ended. A sleep or a wait then fails with
    /// [`Failure::CANCELLED`](crate::Failure::CANCELLED). An activity or a child is asked to stop and is not
    /// tried again. Await the step to learn how it ended: it may clean up first, or finish anyway. A call of an
    /// entity cannot be stopped, and gives its true outcome.
    pub fn cancel(&self) {
        self.context.state().cancel(self.cell, "the step");
    }
}

impl<T> Step<Result<T>> {
    /// Like [`new`](Self::new), for a call. A result that `finish` cannot read stalls the instance.
    pub(super) fn of_call(
        context: &Context,
        cell: CellId,
        name: Cow<'static, str>,
        finish: fn(Outcome, &str) -> Result<T>,
    ) -> Self {
        Self { context: context.clone(), cell, name, finish, unreadable: |output| output.as_ref().err() }
    }

    /// Polls for the result as the history has it, once that is known to be a `T`. A timeout gives `None`.
    pub(crate) fn poll_recorded(&self, cx: &task::Context<'_>) -> Poll<Result<Option<Payload>>> {
        let outcome = ready!(self.context.state().poll(self.cell, cx.waker()));
        let recorded = match &outcome {
            Outcome::Returned(output) => Some(output.clone()),
            Outcome::Arrived(letter) => Some(letter.event.data.clone()),
            _ => None,
        };
        self.read(outcome).map_or(Poll::Pending, |output| Poll::Ready(output.map(|_| recorded)))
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
        let outcome = ready!(self.context.state().poll(self.cell, cx.waker()));
        self.read(outcome).map_or(Poll::Pending, Poll::Ready)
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
