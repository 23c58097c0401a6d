//! Tells whether the code did what the history says, and puts the difference into words.

use super::{Given, State, Stuck, inputs::ChangedPart};
use crate::{HistoryEvent, TimerOrigin, entity::entity_parts};

impl State {
    /// The whole comparison of an action of the code with the recorded one: its kind, its name and its input.
    pub(super) fn check_step(&mut self, recorded: &HistoryEvent, actual: &HistoryEvent) -> Result<(), Stuck> {
        if !same_step(recorded, actual) {
            return Err(changed_code(Some(recorded), Some(actual)));
        }
        self.check_input(&Given::of(recorded), actual).map_err(|stuck| stuck.at(recorded))
    }

    /// The last part of that, for a host's history, which has no events of Outlast's.
    pub(super) fn check_input(&mut self, recorded: &Given, actual: &HistoryEvent) -> Result<(), Stuck> {
        let Some(step) = actual.new_step() else { return Ok(()) };
        if self.accepts_changed_input(step) {
            // The child that exists is the recorded one, so that is the one to name and to cancel.
            if let (HistoryEvent::ChildScheduled { instance, .. }, Some(child)) = (actual, &recorded.target)
                && instance != child
            {
                self.rename_child(step, child.clone());
            }
            return Ok(());
        }
        self.changed_part(recorded, actual)
            .map_or(Ok(()), |changed| Err(changed_input(step, actual, changed)))
    }
}

/// Compares what a step is and what it is called. Durations and options may differ: the recorded ones stand.
fn same_step(recorded: &HistoryEvent, actual: &HistoryEvent) -> bool {
    use HistoryEvent::{
        ActivityScheduled, ChildScheduled, EntityCalled, EntitySignalled, EventSent, StepCancelled,
        TimerCreated,
    };
    use TimerOrigin::{ChildWindDown, EventTimeout};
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
        // A rerun's children have other ids.
        (
            TimerCreated { origin: ChildWindDown { .. }, .. },
            TimerCreated { origin: ChildWindDown { .. }, .. },
        ) => true,
        (TimerCreated { origin: a, .. }, TimerCreated { origin: b, .. }) => a == b,
        _ => std::mem::discriminant(recorded) == std::mem::discriminant(actual),
    }
}

pub(super) fn changed_code(expected: Option<&HistoryEvent>, actual: Option<&HistoryEvent>) -> Stuck {
    Stuck::differs(describe(expected), describe(actual), expected)
}

fn changed_input(step: u32, action: &HistoryEvent, changed: ChangedPart) -> Stuck {
    let ChangedPart { part, recorded, actual } = changed;
    let reason = format!(
        "the code no longer matches the history: {} has changed its {part}: the history has {recorded}, and the \
         code now gives {actual}. Look for an unordered collection, a clock or a setting that the orchestration \
         reads. If the change is intended, use `accept_changed_input` on the call, or resume with `--accept-inputs`",
        describe(Some(action)),
    );
    Stuck::quoting(reason, format!("the code gives step {step} another input than the history has"))
        .between(recorded, actual)
}

pub(super) fn lacks_patch(marker: &HistoryEvent, name: &str, version: u32) -> Stuck {
    let reason = format!(
        "the instance has taken version {version} of the patch {name:?}, which this code lacks. Deploy the code \
         that has it. To remove a patch, replace it with `retire_patch` first"
    );
    Stuck::new(reason).between(format!("the patch {name:?}"), "no such patch".to_owned()).at(marker)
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
            TimerOrigin::ChildWindDown { child } => {
                format!("a wait for the calls of {child:?} (step {step})")
            }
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
        Some(HistoryEvent::EventSetAside { name, .. }) => format!("a wait that set event {name:?} aside"),
        Some(HistoryEvent::SideEffect { .. }) => "a side effect".to_owned(),
        Some(HistoryEvent::ValueChanged { key, .. }) => format!("the mutable side effect {key:?}"),
        Some(HistoryEvent::TimerCancelled { step, .. }) => format!("dropping the timer of step {step}"),
        Some(HistoryEvent::Completed { .. }) => "completion".to_owned(),
        Some(HistoryEvent::Failed { failure, .. }) => format!("the failure {failure:?}"),
        Some(HistoryEvent::ContinuedAsNew { .. }) => "continue-as-new".to_owned(),
        _ => "no step".to_owned(),
    }
}
