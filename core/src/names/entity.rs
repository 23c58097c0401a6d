//! The names of an entity and of its operations.

use std::{borrow::Cow, fmt, marker::PhantomData};

use serde::Serialize;

use crate::{InstanceId, Invalid, Payload, Timestamp, entity::entity_id, limits};

/// The name of a sort of entity, whose state is an `S`. Each key has a state of its own. Names match in any
/// letter case, and keys do not.
///
/// ```
/// # use outlast_core::{Entity, Operation};
/// const COUNTER: Entity<i64> = Entity::new("Counter");
/// const ADD: Operation<i64, i64, ()> = COUNTER.operation("add");
/// assert_eq!(COUNTER.key("Visits").to_string(), "@counter@Visits");
/// let to_signal_or_call = ADD.key("Visits");
/// ```
#[must_use]
pub struct Entity<S> {
    name: Cow<'static, str>,
    types: PhantomData<fn(S) -> S>,
}

/// One entity: an [`Entity`] and a key. As text it is `@name@key`.
#[must_use]
pub struct EntityId<S> {
    entity: Entity<S>,
    key: String,
    text: String,
}

/// The name of an operation that takes `I` and returns `O`, on an entity whose state is an `S`.
#[must_use]
pub struct Operation<S, I, O> {
    entity: Entity<S>,
    name: Cow<'static, str>,
    types: PhantomData<fn(I) -> O>,
}

/// An [`Operation`] on one entity, to signal or to call.
#[must_use]
pub struct Target<I, O> {
    entity: Result<InstanceId, Invalid>,
    operation: Cow<'static, str>,
    at: Option<Timestamp>,
    pub(crate) accepts_changed_input: bool,
    types: PhantomData<fn(I) -> O>,
}

/// A [`Target`] and its input, without their types, and within the limits.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "each is described at the method that sets it")]
pub struct Addressed {
    pub entity: InstanceId,
    pub operation: String,
    pub input: Payload,
    pub at: Option<Timestamp>,
}

impl<S> Entity<S> {
    /// A name known at compile time.
    pub const fn new(name: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), types: PhantomData }
    }

    /// A name known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Cow::Owned(name.into()), types: PhantomData }
    }

    /// One of its operations, by a name known at compile time.
    pub const fn operation<I, O>(self, name: &'static str) -> Operation<S, I, O> {
        Operation { entity: self, name: Cow::Borrowed(name), types: PhantomData }
    }

    /// The entity that has this key.
    pub fn key(self, key: impl Into<String>) -> EntityId<S> {
        let key = key.into();
        EntityId { text: format!("@{}@{key}", self.name.to_lowercase()), entity: self, key }
    }

    /// The name as text.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl<S> EntityId<S> {
    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    #[doc(hidden)]
    pub fn check(&self) -> Result<InstanceId, Invalid> {
        entity_id(&self.entity.name, &self.key)
    }
}

impl<S> AsRef<str> for EntityId<S> {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl<S> fmt::Display for EntityId<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl<S, I, O> Operation<S, I, O> {
    /// An operation of `entity`, by a name known only at run time.
    pub fn named(entity: Entity<S>, name: impl Into<String>) -> Self {
        Self { entity, name: Cow::Owned(name.into()), types: PhantomData }
    }

    /// This operation on the entity that has this key.
    pub fn key(self, key: impl AsRef<str>) -> Target<I, O> {
        let entity = entity_id(&self.entity.name, key.as_ref());
        Target { entity, operation: self.name, at: None, accepts_changed_input: false, types: PhantomData }
    }

    /// The sort of entity that it belongs to.
    pub fn entity(&self) -> &Entity<S> {
        &self.entity
    }

    /// The name as text.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl<I, O> Target<I, O> {
    /// Runs it no sooner than this time. It then takes its place in line as if it had been sent at that time.
    pub fn at(self, time: impl Into<Timestamp>) -> Self {
        Self { at: Some(time.into()), ..self }
    }

    /// Like [`Activity::accept_changed_input`](crate::Activity::accept_changed_input), for the input and the key.
    pub fn accept_changed_input(self) -> Self {
        Self { accepts_changed_input: true, ..self }
    }

    pub(crate) fn operation(&self) -> &str {
        &self.operation
    }

    #[doc(hidden)]
    pub fn with(self, input: &I) -> Result<Addressed, Invalid>
    where
        I: Serialize,
    {
        let (entity, operation) = (self.entity?, self.operation.into_owned());
        limits::check_name("the operation's name", &operation)?;
        let input = Payload::encode(format_args!("the input of operation {operation:?}"), input)?;
        Ok(Addressed { entity, operation, input, at: self.at })
    }
}

clone_and_debug! {
    Entity<S> { name, types }
    EntityId<S> { entity, key, text }
    Operation<S, I, O> { entity, name, types }
    Target<I, O> { entity, operation, at, accepts_changed_input, types }
}
