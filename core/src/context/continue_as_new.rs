//! Starting over with an empty history.

use std::{
    fmt,
    marker::PhantomData,
    pin::Pin,
    task::{self, Poll},
};

use serde::Serialize;

use super::Context;
use crate::{Invalid, Payload, Result, names::StartOptions, replay::Continuation};

impl Context {
    /// Ends this execution and starts the orchestration again with a new input and an empty history, so
    /// that one that loops for ever stays small. Write `return ctx.continue_as_new(input).await`.
    ///
    /// The instance keeps its id, parent, options, tags and custom status, any request to cancel, and the events that it has not read.
    /// Timers are withdrawn. Activities and children run on, and the next execution cannot await them. A queued
    /// activity keeps its attempts, and its outcome is recorded as an earlier execution's. The instance's retry policy
    /// starts afresh. The future finishes only if `input` breaks a limit, with that failure.
    pub fn continue_as_new<T>(&self, input: impl Serialize) -> ContinueAsNew<T> {
        let input = Payload::encode("the input of continue-as-new", &input);
        ContinueAsNew { context: self.clone(), input, keeps_events: true, version: None, output: PhantomData }
    }
}

/// The future of [`Context::continue_as_new`].
#[must_use = "nothing happens until it is awaited"]
pub struct ContinueAsNew<T> {
    context: Context,
    input: Result<Payload, Invalid>,
    keeps_events: bool,
    version: Option<String>,
    output: PhantomData<fn() -> T>,
}

impl<T> ContinueAsNew<T> {
    /// Passes on none of the events that this execution has received and not read. They become dead letters.
    pub fn drop_events(mut self) -> Self {
        self.keeps_events = false;
        self
    }

    /// Moves the instance to another version of its orchestration.
    pub fn version(mut self, version: impl Into<String>) -> Self {
        self.version = Some(version.into());
        self
    }
}

impl<T> Future for ContinueAsNew<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<Result<T>> {
        self.version.iter().try_for_each(|version| StartOptions::check_version(version))?;
        let (input, version) = (self.input.clone()?, self.version.clone());
        let next = Continuation { input, keeps_events: self.keeps_events, version };
        self.context.state().continuation.get_or_insert(next);
        Poll::Pending
    }
}

impl<T> fmt::Debug for ContinueAsNew<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ContinueAsNew").field(&self.input).finish()
    }
}
