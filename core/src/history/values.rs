//! The values inside events. The numbers on variants and fields are the stored format, and never change.

use minicbor::{Decode, Encode};

use crate::{ExecutionId, InstanceId, Payload};

/// Why a timer exists.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum TimerOrigin {
    /// The code sleeps.
    #[n(0)]
    Sleep,
    /// It ends a wait for an event.
    #[n(1)]
    #[non_exhaustive]
    EventTimeout {
        /// The event.
        #[n(0)]
        name: String,
    },
    /// It is the pause before another attempt.
    #[n(2)]
    #[non_exhaustive]
    Retry {
        /// The step that failed.
        #[n(0)]
        step: u32,
    },
    /// It ends a call of an activity that has a total timeout.
    #[n(3)]
    #[non_exhaustive]
    ActivityTimeout {
        /// The step of the first attempt.
        #[n(0)]
        step: u32,
    },
    /// It holds back a saga's compensations, and fires once nothing runs any more of a child that did not complete.
    #[n(4)]
    #[non_exhaustive]
    ChildWindDown {
        /// The child.
        #[n(0)]
        child: InstanceId,
    },
}

/// The step of another instance that started this one.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Parent {
    /// The parent.
    #[n(0)]
    pub instance: InstanceId,
    /// Its execution.
    #[n(1)]
    pub execution: ExecutionId,
    /// The step in that execution.
    #[n(2)]
    pub step: u32,
}

/// An event that arrived and was not waited for.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct UnreadEvent {
    /// Its name.
    #[n(0)]
    pub name: String,
    /// What it carries.
    #[n(1)]
    pub data: Payload,
    #[n(2)]
    pub(crate) next_run: Option<Box<super::NextRun>>,
}
