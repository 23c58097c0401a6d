//! Typed names, which tie a caller to its callee at compile time and carry the options of a call.

use std::{borrow::Cow, collections::BTreeMap, fmt, marker::PhantomData, time::Duration};

use crate::{InstanceId, Invalid, RetryPolicy, Timestamp, limits};

/// The name of an activity that takes `I` and returns `O`.
///
/// ```
/// # use outlast_core::{Activity, RetryPolicy};
/// const CHARGE: Activity<u64, String> = Activity::new("charge").retry(RetryPolicy::attempts(3));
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
}

impl<I, O> Activity<I, O> {
    /// A name known at compile time.
    pub const fn new(name: &'static str) -> Self {
        Self { options: ActivityOptions { name: Cow::Borrowed(name), retry: None }, types: PhantomData }
    }

    /// A name known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self { options: ActivityOptions { name: Cow::Owned(name.into()), retry: None }, types: PhantomData }
    }

    /// Tries again when it fails. Without a policy, the first failure is final.
    pub const fn retry(mut self, policy: RetryPolicy) -> Self {
        self.options.retry = Some(policy);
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

/// The name of an orchestration that takes `I` and returns `O`. Its options apply alike when a client
/// starts it and when another orchestration calls it.
///
/// ```
/// # use outlast_core::Orchestration;
/// const ORDER: Orchestration<u64, String> = Orchestration::new("order");
/// let this_one = ORDER.id("order-17").version("2").tag("shop", "berlin");
/// ```
#[must_use]
pub struct Orchestration<I, O> {
    options: StartOptions,
    types: PhantomData<fn(I) -> O>,
}

/// An [`Orchestration`] without its types.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "each is described at the method that sets it")]
pub struct StartOptions {
    pub name: Cow<'static, str>,
    pub id: Option<String>,
    pub version: Option<String>,
    pub tags: BTreeMap<String, String>,
    pub start_at: Option<Timestamp>,
    pub retry: Option<RetryPolicy>,
}

impl StartOptions {
    /// Checks the options against the limits, and returns the id if one was chosen.
    pub fn check(&self) -> Result<Option<InstanceId>, Invalid> {
        limits::check_name("the orchestration's name", &self.name)?;
        self.version.iter().try_for_each(|version| limits::check_name("the version", version))?;
        limits::check_tags(&self.tags)?;
        self.id.as_ref().map(InstanceId::new).transpose()
    }
}

impl<I, O> Orchestration<I, O> {
    /// A name known at compile time.
    pub const fn new(name: &'static str) -> Self {
        Self::with_name(Cow::Borrowed(name))
    }

    /// A name known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self::with_name(Cow::Owned(name.into()))
    }

    const fn with_name(name: Cow<'static, str>) -> Self {
        let tags = BTreeMap::new();
        let options = StartOptions { name, id: None, version: None, tags, start_at: None, retry: None };
        Self { options, types: PhantomData }
    }

    /// Chooses the instance's id. Without one, an id is generated.
    pub fn id(mut self, id: impl AsRef<str>) -> Self {
        self.options.id = Some(id.as_ref().to_owned());
        self
    }

    /// Labels the instance with a version, which its code can read.
    pub fn version(mut self, version: impl Into<String>) -> Self {
        self.options.version = Some(version.into());
        self
    }

    /// Adds a tag that the instance can be listed by.
    pub fn tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.options.tags.insert(key.into(), value.into());
        self
    }

    /// Keeps the instance pending until this time.
    pub fn start_at(mut self, time: impl Into<Timestamp>) -> Self {
        self.options.start_at = Some(time.into());
        self
    }

    /// Tries a sub-orchestration again when it fails. A client refuses this option.
    pub const fn retry(mut self, policy: RetryPolicy) -> Self {
        self.options.retry = Some(policy);
        self
    }

    /// The name as text.
    pub fn name(&self) -> &str {
        &self.options.name
    }

    #[doc(hidden)]
    pub fn into_options(self) -> StartOptions {
        self.options
    }
}

/// The name of an event that carries a `T`. Names match in any letter case.
#[must_use]
pub struct Event<T> {
    name: Cow<'static, str>,
    types: PhantomData<fn(T) -> T>,
}

/// An [`Event`] to wait for no longer than a timeout.
#[must_use]
pub struct TimedEvent<T> {
    event: Event<T>,
    timeout: Duration,
}

impl<T> Event<T> {
    /// A name known at compile time.
    pub const fn new(name: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), types: PhantomData }
    }

    /// A name known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Cow::Owned(name.into()), types: PhantomData }
    }

    /// Makes a wait give `None` if the event has not come in this time.
    pub const fn timeout(self, timeout: Duration) -> TimedEvent<T> {
        TimedEvent { event: self, timeout }
    }

    /// The name as text.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn into_name(self) -> Cow<'static, str> {
        self.name
    }
}

impl<T> TimedEvent<T> {
    pub(crate) fn into_parts(self) -> (Cow<'static, str>, Duration) {
        (self.event.name, self.timeout)
    }
}

/// Deriving these would ask the same of the type parameters, which are only markers.
macro_rules! clone_and_debug {
    ($($name:ident<$($param:ident),*> { $($field:ident),* })*) => {$(
        impl<$($param),*> Clone for $name<$($param),*> {
            fn clone(&self) -> Self {
                Self { $($field: self.$field.clone()),* }
            }
        }

        impl<$($param),*> fmt::Debug for $name<$($param),*> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($name))$(.field(&self.$field))*.finish()
            }
        }
    )*};
}

clone_and_debug! {
    Activity<I, O> { options, types }
    Orchestration<I, O> { options, types }
    Event<T> { name, types }
    TimedEvent<T> { event, timeout }
}
