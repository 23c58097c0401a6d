//! What a guest's SDK puts on its actions and expects to get back. The numbers are the stored format.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};

use crate::{Failure, Timestamp};

/// What a guest said about one action, beyond what the engine needs to carry it out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Imprint {
    /// The guest's number for the action. Unlike a step's, it can repeat.
    #[n(0)]
    pub id: i32,
    /// The guest's own name for it: a task's execution id, a timer's name, the id of a request to an entity or
    /// of a lock, or an event's target that is no valid id.
    #[n(1)]
    pub label: Option<String>,
    /// An activity's version.
    #[n(2)]
    pub version: Option<String>,
    /// An activity's tags.
    #[n(3)]
    pub tags: BTreeMap<String, String>,
    /// The span that it was made in.
    #[n(4)]
    pub trace: Option<Trace>,
    /// Why a timer was set.
    #[n(5)]
    pub purpose: Option<Purpose>,
    /// Whether a child runs on its own, with no parent to report to.
    #[n(6)]
    pub is_detached: bool,
    /// The limit that it breaks. It is recorded, so that replay finds it, and fails instead of going out.
    #[n(7)]
    pub refusal: Option<Failure>,
    /// The entity as the guest wrote it, if that is not its id.
    #[n(8)]
    pub entity: Option<String>,
}

/// A W3C trace context.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Trace {
    /// Its `traceparent`.
    #[n(0)]
    pub parent: String,
    /// Its `tracestate`.
    #[n(1)]
    pub state: Option<String>,
}

/// Why a guest set a timer.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Purpose {
    /// To sleep.
    #[n(0)]
    Sleep,
    /// To end the wait for this event.
    #[n(1)]
    Event(#[n(0)] String),
    /// To pause before another attempt of the activity with this label.
    #[n(2)]
    ActivityRetry(#[n(0)] String),
    /// To pause before another attempt of this child.
    #[n(3)]
    ChildRetry(#[n(0)] String),
}

/// What a guest said about a whole turn, and had not said before.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Remarks {
    /// The name of the version of its code that it chose.
    #[n(0)]
    pub code: Option<String>,
    /// The patches that its code took.
    #[n(1)]
    pub patches: Vec<String>,
    /// The id of its span for the execution, and when that began.
    #[n(2)]
    pub span: Option<(String, Option<Timestamp>)>,
}

impl Trace {
    const PARENT: &str = "traceparent";
    const STATE: &str = "tracestate";

    /// The one in an instance's headers.
    pub fn of(headers: &BTreeMap<String, String>) -> Option<Self> {
        Some(Self { parent: headers.get(Self::PARENT)?.clone(), state: headers.get(Self::STATE).cloned() })
    }

    /// Puts it into an instance's headers.
    pub fn put(self, headers: &mut BTreeMap<String, String>) {
        headers.remove(Self::STATE);
        headers.insert(Self::PARENT.to_owned(), self.parent);
        headers.extend(self.state.map(|state| (Self::STATE.to_owned(), state)));
    }
}
