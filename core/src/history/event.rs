//! The events of a history. The numbers on variants and fields are the stored format, and never change.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};

use crate::{ExecutionId, Failure, InstanceId, Payload, Timestamp};

/// One thing that happened in an execution.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum HistoryEvent {
    /// The execution began. Always the first event.
    #[n(0)]
    #[non_exhaustive]
    Started {
        /// When.
        #[n(0)]
        at: Timestamp,
        /// The orchestration.
        #[n(1)]
        name: String,
        /// Its version.
        #[n(2)]
        version: Option<String>,
        /// Its input.
        #[n(3)]
        input: Payload,
        /// The step that started it, if it is a sub-orchestration.
        #[n(4)]
        parent: Option<Parent>,
    },
    /// A worker began a turn. The events up to the next turn were committed together.
    #[n(1)]
    #[non_exhaustive]
    TurnStarted {
        /// The orchestration's clock during the turn.
        #[n(0)]
        at: Timestamp,
    },
    /// The code called an activity.
    #[n(2)]
    #[non_exhaustive]
    ActivityScheduled {
        /// The step's number within its execution.
        #[n(0)]
        step: u32,
        /// The activity.
        #[n(1)]
        name: String,
        /// Its input.
        #[n(2)]
        input: Payload,
        /// Which attempt this is, from 1. Each is a step of its own.
        #[n(3)]
        attempt: u32,
        /// The last progress of the attempts before.
        #[n(4)]
        progress: Payload,
    },
    /// An activity returned.
    #[n(3)]
    #[non_exhaustive]
    ActivityCompleted {
        /// The step that scheduled it.
        #[n(0)]
        step: u32,
        /// What it returned.
        #[n(1)]
        output: Payload,
    },
    /// An activity failed.
    #[n(4)]
    #[non_exhaustive]
    ActivityFailed {
        /// The step that scheduled it.
        #[n(0)]
        step: u32,
        /// Why.
        #[n(1)]
        failure: Failure,
        /// Its last progress.
        #[n(2)]
        progress: Payload,
    },
    /// The code called a sub-orchestration.
    #[n(5)]
    #[non_exhaustive]
    ChildScheduled {
        /// The step's number within its execution.
        #[n(0)]
        step: u32,
        /// The child's id.
        #[n(1)]
        instance: InstanceId,
        /// The orchestration.
        #[n(2)]
        name: String,
        /// Its input.
        #[n(3)]
        input: Payload,
        /// Which attempt this is, from 1. Each is a step of its own.
        #[n(4)]
        attempt: u32,
        /// Its version.
        #[n(5)]
        version: Option<String>,
        /// Its tags.
        #[n(6)]
        tags: BTreeMap<String, String>,
        /// The earliest time for it to start.
        #[n(7)]
        start_at: Option<Timestamp>,
    },
    /// A sub-orchestration returned.
    #[n(6)]
    #[non_exhaustive]
    ChildCompleted {
        /// The step that scheduled it.
        #[n(0)]
        step: u32,
        /// What it returned.
        #[n(1)]
        output: Payload,
    },
    /// A sub-orchestration failed, was terminated or could not be started.
    #[n(7)]
    #[non_exhaustive]
    ChildFailed {
        /// The step that scheduled it.
        #[n(0)]
        step: u32,
        /// Why.
        #[n(1)]
        failure: Failure,
    },
    /// A timer was set.
    #[n(8)]
    #[non_exhaustive]
    TimerCreated {
        /// The step's number within its execution.
        #[n(0)]
        step: u32,
        /// When it is due.
        #[n(1)]
        fire_at: Timestamp,
        /// Why it exists.
        #[n(2)]
        origin: TimerOrigin,
    },
    /// A timer came due.
    #[n(9)]
    #[non_exhaustive]
    TimerFired {
        /// The step that set it.
        #[n(0)]
        step: u32,
    },
    /// A timer was withdrawn, because nothing waits for it any more.
    #[n(10)]
    #[non_exhaustive]
    TimerCancelled {
        /// The step that set it.
        #[n(0)]
        step: u32,
        /// When it was due.
        #[n(1)]
        fire_at: Timestamp,
    },
    /// An event arrived.
    #[n(11)]
    #[non_exhaustive]
    EventRaised {
        /// Its name, as the sender wrote it.
        #[n(0)]
        name: String,
        /// What it carries.
        #[n(1)]
        data: Payload,
    },
    /// The code sent an event.
    #[n(12)]
    #[non_exhaustive]
    EventSent {
        /// The step's number within its execution.
        #[n(0)]
        step: u32,
        /// To whom.
        #[n(1)]
        instance: InstanceId,
        /// Its name.
        #[n(2)]
        name: String,
        /// What it carries.
        #[n(3)]
        data: Payload,
    },
    /// A client suspended the instance.
    #[n(13)]
    #[non_exhaustive]
    Suspended {
        /// When.
        #[n(0)]
        at: Timestamp,
    },
    /// A client resumed the instance.
    #[n(14)]
    #[non_exhaustive]
    Resumed {
        /// When.
        #[n(0)]
        at: Timestamp,
    },
    /// The orchestration returned `Ok`.
    #[n(15)]
    #[non_exhaustive]
    Completed {
        /// What it returned.
        #[n(0)]
        output: Payload,
    },
    /// The orchestration returned `Err`, or could not decode its input.
    #[n(16)]
    #[non_exhaustive]
    Failed {
        /// Why.
        #[n(0)]
        failure: Failure,
    },
    /// A client terminated the instance.
    #[n(17)]
    #[non_exhaustive]
    Terminated {
        /// When.
        #[n(0)]
        at: Timestamp,
        /// The output that the client gave it.
        #[n(1)]
        output: Payload,
    },
    /// The orchestration handed over to a new execution.
    #[n(18)]
    #[non_exhaustive]
    ContinuedAsNew {
        /// The next execution's input.
        #[n(0)]
        input: Payload,
        /// The events that it inherits.
        #[n(1)]
        unread: Vec<UnreadEvent>,
    },
}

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
}

/// What an event is to replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// News for the code.
    Input,
    /// Something that the code did, and must do again on replay.
    Action,
    /// The engine's own record.
    Note,
}

impl HistoryEvent {
    pub(crate) fn role(&self) -> Role {
        match self {
            Self::ActivityCompleted { .. }
            | Self::ActivityFailed { .. }
            | Self::ChildCompleted { .. }
            | Self::ChildFailed { .. }
            | Self::TimerFired { .. }
            | Self::EventRaised { .. } => Role::Input,
            Self::ActivityScheduled { .. }
            | Self::ChildScheduled { .. }
            | Self::TimerCreated { .. }
            | Self::EventSent { .. }
            | Self::Completed { .. }
            | Self::Failed { .. }
            | Self::ContinuedAsNew { .. } => Role::Action,
            Self::Started { .. }
            | Self::TurnStarted { .. }
            | Self::TimerCancelled { .. }
            | Self::Suspended { .. }
            | Self::Resumed { .. }
            | Self::Terminated { .. } => Role::Note,
        }
    }

    /// The event that reports how the activity of `step` ended.
    #[doc(hidden)]
    pub fn activity_ended(step: u32, outcome: Result<Payload, Failure>, progress: Payload) -> Self {
        match outcome {
            Ok(output) => Self::ActivityCompleted { step, output },
            Err(failure) => Self::ActivityFailed { step, failure, progress },
        }
    }
}
