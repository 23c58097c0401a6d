//! Tells whether the code did what the history says, and puts the difference into words.

use super::Stuck;
use crate::{HistoryEvent, TimerOrigin, entity::entity_parts};

/// Compares what a step is and what it is called. Inputs and durations may differ: the recorded ones stand.
pub(super) fn same_step(recorded: &HistoryEvent, actual: &HistoryEvent) -> bool {
    use HistoryEvent::{
        ActivityScheduled, ChildScheduled, EntityCalled, EntitySignalled, EventSent, StepCancelled,
        TimerCreated,
    };
    use TimerOrigin::EventTimeout;
    match (recorded, actual) {
        (ActivityScheduled { name: a, local: x, .. }, ActivityScheduled { name: b, local: y, .. }) => {
            a == b && x == y
        }
        (ChildScheduled { name: a, .. }, ChildScheduled { name: b, .. }) => a == b,
        (EventSent { name: a, .. }, EventSent { name: b, .. })
        | (
            TimerCreated { origin: EventTimeout { name: a }, .. },
            TimerCreated { origin: EventTimeout { name: b }, .. },
        ) => a.to_lowercase() == b.to_lowercase(),
        (EntityCalled { entity: x, operation: a, .. }, EntityCalled { entity: y, operation: b, .. })
        | (
            EntitySignalled { entity: x, operation: a, .. },
            EntitySignalled { entity: y, operation: b, .. },
        ) => a == b && entity_parts(x).map(|(name, _)| name) == entity_parts(y).map(|(name, _)| name),
        (StepCancelled { step: a, .. }, StepCancelled { step: b, .. }) => a == b,
        (TimerCreated { origin: a, .. }, TimerCreated { origin: b, .. }) => a == b,
        _ => std::mem::discriminant(recorded) == std::mem::discriminant(actual),
    }
}

pub(super) fn changed_code(expected: Option<&HistoryEvent>, actual: Option<&HistoryEvent>) -> Stuck {
    Stuck::differs(describe(expected), describe(actual), expected)
}

pub(super) fn unexpected(actual: &str) -> Stuck {
    Stuck::differs("no such value".to_owned(), actual.to_owned(), None)
}

fn describe(action: Option<&HistoryEvent>) -> String {
    match action {
        Some(HistoryEvent::ActivityScheduled { step, name, local, .. }) => {
            format!("{}activity {name:?} (step {step})", if *local { "local " } else { "" })
        }
        Some(HistoryEvent::ChildScheduled { step, name, .. }) => {
            format!("sub-orchestration {name:?} (step {step})")
        }
        Some(HistoryEvent::EventSent { step, name, .. }) => format!("sending event {name:?} (step {step})"),
        Some(HistoryEvent::TimerCreated { step, origin, .. }) => match origin {
            TimerOrigin::Sleep => format!("a sleep timer (step {step})"),
            TimerOrigin::EventTimeout { name } => format!("a timeout for event {name:?} (step {step})"),
            TimerOrigin::Retry { step: failed } => format!("a timer to retry step {failed} (step {step})"),
            TimerOrigin::ActivityTimeout { step: call } => {
                format!("a total timeout for step {call} (step {step})")
            }
        },
        Some(HistoryEvent::EntitySignalled { step, entity, operation, .. }) => {
            format!("signalling {operation:?} on {entity:?} (step {step})")
        }
        Some(HistoryEvent::EntityCalled { step, entity, operation, .. }) => {
            format!("calling {operation:?} on {entity:?} (step {step})")
        }
        Some(HistoryEvent::LockRequested { step, .. }) => format!("locking entities (step {step})"),
        Some(HistoryEvent::LockReleased { step, lock, .. }) => {
            format!("releasing the lock of step {lock} (step {step})")
        }
        Some(HistoryEvent::ReceiptRequested { step }) => format!("awaiting the arrival of step {step}"),
        Some(HistoryEvent::StepCancelled { step, .. }) => format!("cancelling step {step}"),
        Some(HistoryEvent::CancelSent { step, instance }) => format!("cancelling {instance:?} (step {step})"),
        Some(HistoryEvent::SideEffect { .. }) => "a side effect".to_owned(),
        Some(HistoryEvent::ValueChanged { key, .. }) => format!("the mutable side effect {key:?}"),
        Some(HistoryEvent::TimerCancelled { step, .. }) => format!("dropping the timer of step {step}"),
        Some(HistoryEvent::Completed { .. }) => "completion".to_owned(),
        Some(HistoryEvent::Failed { failure, .. }) => format!("the failure {failure:?}"),
        Some(HistoryEvent::ContinuedAsNew { .. }) => "continue-as-new".to_owned(),
        _ => "no step".to_owned(),
    }
}
