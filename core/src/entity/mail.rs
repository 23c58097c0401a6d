//! What an entity is sent, and what it sends. The numbers are the stored format.

use minicbor::{Decode, Encode};

use crate::{DeadLetter, Failure, InstanceId, Parent, Payload, Timestamp};

/// A message for an entity, or an entity's answer. A lock is known by the step that asked for it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Mail {
    /// Run an operation.
    #[n(0)]
    Operation(#[n(0)] Request),
    /// For the first of these entities: take the lock, and pass the request on to the rest.
    #[n(1)]
    Lock(#[n(0)] Parent, #[n(1)] Vec<InstanceId>),
    /// For this entity: give the lock up, and pass that on to wherever the request went.
    #[n(2)]
    Release(#[n(0)] Parent, #[n(1)] InstanceId),
    /// For a caller: how its operation ended.
    #[n(3)]
    Reply(#[n(0)] Parent, #[n(1)] Result<Payload, Failure>),
    /// For the holder of a lock: it has all the entities.
    #[n(4)]
    Grant(#[n(0)] Parent),
    /// For a caller: the result of an operation that has changed nothing and sent nothing.
    #[n(6)]
    Reading(#[n(0)] Parent, #[n(1)] Payload),
    /// For the hub: a signal that has taken no effect, and its place in its batch.
    #[n(5)]
    DeadLetter(#[n(0)] Box<DeadLetter>, #[n(1)] u32),
}

/// An operation to run.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Request {
    /// Its name.
    #[n(0)]
    pub operation: String,
    /// Its input.
    #[n(1)]
    pub input: Payload,
    #[n(2)]
    pub(crate) origin: Origin,
    /// When to run it, if not at once.
    #[n(3)]
    pub at: Option<Timestamp>,
}

/// Who asked for an operation.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Origin {
    /// A client, whose receipt is filed under this time.
    #[n(0)]
    Client(#[n(0)] Timestamp),
    /// This step of an orchestration or an entity.
    #[n(1)]
    Signal(#[n(0)] Parent),
    /// The same, and it waits for the outcome.
    #[n(2)]
    Call(#[n(0)] Parent),
}

impl Request {
    /// The step that waits for its outcome, unless it is a signal.
    pub fn caller(&self) -> Option<&Parent> {
        if let Origin::Call(caller) = &self.origin { Some(caller) } else { None }
    }

    /// The instance or the entity that sent it, unless a client did.
    pub(crate) fn sender(&self) -> Option<&InstanceId> {
        match &self.origin {
            Origin::Signal(step) | Origin::Call(step) => Some(&step.instance),
            Origin::Client(_) => None,
        }
    }

    /// Whether it comes from the same execution as `step`.
    pub(crate) fn is_from(&self, step: &Parent) -> bool {
        match &self.origin {
            Origin::Signal(own) | Origin::Call(own) => {
                own.execution == step.execution && own.instance == step.instance
            }
            Origin::Client(_) => false,
        }
    }
}
