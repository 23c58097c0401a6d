//! The future of one step.

use std::{
    borrow::Cow,
    fmt,
    pin::Pin,
    task::{self, Poll},
};

use super::Context;
use crate::replay::{CellId, Outcome};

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
