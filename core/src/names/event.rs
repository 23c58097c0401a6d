//! The name of an event.

use std::{borrow::Cow, marker::PhantomData, time::Duration};

/// The name of an event that carries a `T`.
#[must_use]
pub struct Event<T> {
    name: Cow<'static, str>,
    pub(crate) accepts_changed_input: bool,
    types: PhantomData<fn(T) -> T>,
}

/// An [`Event`] to wait for no longer than a timeout.
#[must_use]
pub struct TimedEvent<T> {
    event: Event<T>,
    timeout: Duration,
}

impl<T> Event<T> {
    /// A name known at compile time. A wait for it takes an event of that name in any letter case.
    pub const fn new(name: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), accepts_changed_input: false, types: PhantomData }
    }

    /// A name known only at run time. It often holds an id, so a wait for it takes only an event of exactly that name.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Cow::Owned(name.into()), accepts_changed_input: false, types: PhantomData }
    }

    /// Like [`Activity::accept_changed_input`](crate::Activity::accept_changed_input), for the data and the target
    /// of an event that an orchestration sends.
    pub const fn accept_changed_input(mut self) -> Self {
        self.accepts_changed_input = true;
        self
    }

    /// Makes a wait give `None` if the event has not come in this time.
    pub const fn timeout(self, timeout: Duration) -> TimedEvent<T> {
        TimedEvent { event: self, timeout }
    }

    /// The name as text.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn is_exact(&self) -> bool {
        matches!(self.name, Cow::Owned(_))
    }

    pub(crate) fn into_name(self) -> Cow<'static, str> {
        self.name
    }
}

impl<T> TimedEvent<T> {
    /// The event's name as text.
    pub fn name(&self) -> &str {
        self.event.name()
    }

    pub(crate) fn into_parts(self) -> (Event<T>, Duration) {
        (self.event, self.timeout)
    }
}

clone_and_debug! {
    Event<T> { name, accepts_changed_input, types }
    TimedEvent<T> { event, timeout }
}
