//! What each event is to the engine.

use super::{HistoryEvent, Imprint};
use crate::{Failure, Payload, entity::Mail};

/// What an event is to replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// News for the code.
    Input,
    /// Something that the code did, and must do again on replay.
    Action,
    /// Something that the code found out, and is told on replay.
    Marker,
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
            | Self::EventRaised { .. }
            | Self::ReceiptArrived { .. }
            | Self::OperationCompleted { .. }
            | Self::OperationFailed { .. }
            | Self::LockGranted { .. }
            | Self::CancelRequested { .. } => Role::Input,
            Self::ActivityScheduled { .. }
            | Self::ChildScheduled { .. }
            | Self::TimerCreated { .. }
            | Self::EventSent { .. }
            | Self::ReceiptRequested { .. }
            | Self::StepCancelled { .. }
            | Self::CancelSent { .. }
            | Self::EntitySignalled { .. }
            | Self::EntityCalled { .. }
            | Self::LockRequested { .. }
            | Self::LockReleased { .. }
            | Self::Completed { .. }
            | Self::Failed { .. }
            | Self::ContinuedAsNew { .. } => Role::Action,
            Self::SideEffect { .. }
            | Self::ValueChanged { .. }
            | Self::EventSetAside { .. }
            | Self::Patched { .. }
            | Self::RulesAdopted { .. }
            | Self::UndoBegan { .. } => Role::Marker,
            Self::Started { .. }
            | Self::TurnStarted { .. }
            | Self::TimerCancelled { .. }
            | Self::Suspended { .. }
            | Self::Resumed { .. }
            | Self::InputsAccepted { .. }
            | Self::RunRewound { .. }
            | Self::Terminated { .. }
            | Self::Aborted { .. }
            | Self::Retrying { .. }
            | Self::GuestRan { .. }
            | Self::EntityMail { .. }
            | Self::KeysInherited { .. }
            | Self::CallLeftOpen { .. }
            | Self::EarlierOutcome { .. }
            | Self::Replaced { .. }
            | Self::Rewound { .. } => Role::Note,
        }
    }

    /// The number of the step that this event begins, if it begins one.
    #[doc(hidden)]
    pub fn new_step(&self) -> Option<u32> {
        match *self {
            Self::ActivityScheduled { step, .. }
            | Self::ChildScheduled { step, .. }
            | Self::TimerCreated { step, .. }
            | Self::EventSent { step, .. }
            | Self::EntitySignalled { step, .. }
            | Self::EntityCalled { step, .. }
            | Self::LockRequested { step, .. }
            | Self::LockReleased { step, .. }
            | Self::CancelSent { step, .. } => Some(step),
            _ => None,
        }
    }

    /// The number of the step that this event ends, if it ends one.
    #[doc(hidden)]
    pub fn ended_step(&self) -> Option<u32> {
        match *self {
            Self::ActivityCompleted { step, .. }
            | Self::ActivityFailed { step, .. }
            | Self::ChildCompleted { step, .. }
            | Self::ChildFailed { step, .. }
            | Self::OperationCompleted { step, .. }
            | Self::OperationFailed { step, .. }
            | Self::LockGranted { step }
            | Self::TimerFired { step }
            | Self::TimerCancelled { step, .. } => Some(step),
            _ => None,
        }
    }

    /// What a guest said about this action, if a guest made it.
    #[doc(hidden)]
    pub fn imprint(&self) -> Option<&Imprint> {
        match self {
            Self::ActivityScheduled { guest, .. }
            | Self::ChildScheduled { guest, .. }
            | Self::TimerCreated { guest, .. }
            | Self::EntitySignalled { guest, .. }
            | Self::EntityCalled { guest, .. }
            | Self::LockRequested { guest, .. }
            | Self::LockReleased { guest, .. }
            | Self::EventSent { guest, .. } => guest.as_deref(),
            _ => None,
        }
    }

    /// The number that a guest knows this action by.
    #[doc(hidden)]
    pub fn action_id(&self) -> Option<i32> {
        self.imprint().map(|imprint| imprint.id).or_else(|| self.new_step().map(u32::cast_signed))
    }

    /// Whether another execution follows this event.
    pub(crate) fn hands_over(&self) -> bool {
        matches!(self, Self::ContinuedAsNew { .. } | Self::Retrying { .. } | Self::Replaced { .. })
    }

    /// Whether the code runs no further after this event.
    pub(crate) fn is_ending(&self) -> bool {
        matches!(
            self,
            Self::Completed { .. }
                | Self::Failed { .. }
                | Self::ContinuedAsNew { .. }
                | Self::Terminated { .. }
                | Self::Aborted { .. }
        )
    }

    /// Whether the code runs when it is given this event.
    pub(crate) fn runs_code(&self) -> bool {
        self.role() == Role::Input || matches!(self, Self::TurnStarted { .. })
    }

    /// Whether it is an attempt of a call, which ends with a result or a failure.
    pub(crate) fn has_outcome(&self) -> bool {
        matches!(
            self,
            Self::ActivityScheduled { .. } | Self::ChildScheduled { .. } | Self::EntityCalled { .. }
        )
    }

    /// Whether it is an outcome that no other history has, and so must be recorded even if it comes after the end.
    pub(crate) fn is_sole_outcome(&self) -> bool {
        matches!(
            self,
            Self::ActivityCompleted { .. }
                | Self::ActivityFailed { .. }
                | Self::OperationCompleted { .. }
                | Self::OperationFailed { .. }
        )
    }

    pub(crate) fn mail(mail: Mail) -> Self {
        Self::EntityMail { mail: Box::new(mail) }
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
