//! The name of an activity, and the options of a call.

use std::{borrow::Cow, marker::PhantomData, time::Duration};

use crate::{Invalid, Priority, RetryPolicy, limits};

/// The name of an activity that takes `I` and returns `O`.
///
/// ```
/// # use std::time::Duration;
/// # use outlast_core::{Activity, RetryPolicy};
/// const CHARGE: Activity<u64, String> =
///     Activity::new("charge").retry(RetryPolicy::attempts(3)).timeout(Duration::from_secs(30));
/// ```
#[must_use]
pub struct Activity<I, O> {
    options: ActivityOptions,
    types: PhantomData<fn(I) -> O>,
}

/// An [`Activity`] without its types.
#[derive(Clone, Debug)]
pub(crate) struct ActivityOptions {
    pub(crate) name: Cow<'static, str>,
    pub(crate) retry: Option<RetryPolicy>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) total_timeout: Option<Duration>,
    pub(crate) heartbeat_timeout: Option<Duration>,
    pub(crate) queue: Option<String>,
    pub(crate) local: bool,
    pub(crate) priority: Option<Priority>,
    pub(crate) accepts_changed_input: bool,
}

impl ActivityOptions {
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        limits::check_name("the activity's name", &self.name)?;
        limits::check_timeout("the activity's `timeout`", self.timeout)?;
        limits::check_timeout("the activity's `total_timeout`", self.total_timeout)?;
        limits::check_timeout("the activity's `heartbeat_timeout`", self.heartbeat_timeout)?;
        match &self.queue {
            Some(_) if self.local => Err(Invalid::malformed("a `local` activity", "cannot have a `queue`")),
            Some(queue) => limits::check_name("the task queue", queue),
            None => Ok(()),
        }?;
        self.retry.iter().try_for_each(RetryPolicy::check)
    }
}

impl<I, O> Activity<I, O> {
    /// A name known at compile time.
    pub const fn new(name: &'static str) -> Self {
        Self::with_name(Cow::Borrowed(name))
    }

    /// A name known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self::with_name(Cow::Owned(name.into()))
    }

    const fn with_name(name: Cow<'static, str>) -> Self {
        let options = ActivityOptions {
            name,
            retry: None,
            timeout: None,
            total_timeout: None,
            heartbeat_timeout: None,
            queue: None,
            local: false,
            priority: None,
            accepts_changed_input: false,
        };
        Self { options, types: PhantomData }
    }

    /// Tries again when it fails. Without a policy, the first failure is final.
    pub const fn retry(mut self, policy: RetryPolicy) -> Self {
        self.options.retry = Some(policy);
        self
    }

    /// Limits each attempt, from when it starts to run. One that takes longer is dropped, and fails with
    /// [`Failure::TIMEOUT`](crate::Failure::TIMEOUT), which the retry policy tries again.
    pub const fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = Some(timeout);
        self
    }

    /// Limits the whole call: its time in the queue, every attempt and the pauses between them. Then the
    /// call fails with [`Failure::TIMEOUT`](crate::Failure::TIMEOUT), and an attempt under way is cancelled.
    pub const fn total_timeout(mut self, timeout: Duration) -> Self {
        self.options.total_timeout = Some(timeout);
        self
    }

    /// Like [`timeout`](Self::timeout), and each call of `heartbeat` starts the time afresh.
    pub const fn heartbeat_timeout(mut self, timeout: Duration) -> Self {
        self.options.heartbeat_timeout = Some(timeout);
        self
    }

    /// Runs it on a worker of this task queue, in place of the orchestration's own.
    pub fn queue(mut self, queue: impl Into<String>) -> Self {
        self.options.queue = Some(queue.into());
        self
    }

    /// Gives it this priority, in place of the orchestration's own.
    pub const fn priority(mut self, priority: Priority) -> Self {
        self.options.priority = Some(priority);
        self
    }

    /// Runs it in the worker that runs the orchestration, which holds the instance until it ends. It waits in
    /// no queue and takes no activity slot. It suits short work whose result the orchestration awaits: one
    /// that has not started when the execution ends never does, and its progress is not stored.
    pub const fn local(mut self) -> Self {
        self.options.local = true;
        self
    }

    /// Lets a replay give this call another input than the history has, which would otherwise stall the instance.
    /// The call still gets the recorded result, so use it only where that holds for either input.
    pub const fn accept_changed_input(mut self) -> Self {
        self.options.accepts_changed_input = true;
        self
    }

    /// The name as text.
    pub fn name(&self) -> &str {
        &self.options.name
    }

    pub(crate) fn into_options(self) -> ActivityOptions {
        self.options
    }
}

clone_and_debug! { Activity<I, O> { options, types } }
