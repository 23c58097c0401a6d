//! What a step was given, and when replay lets that differ from the recorded one.

use super::{
    State,
    json_diff::{Change, first_change},
};
use crate::{HistoryEvent, InstanceId, Payload};

/// What a step was given. A part is `None` if the step has none, or a host's history does not keep it.
#[derive(Clone, Debug, Default)]
pub struct Given {
    /// The instance or the entity that it went to.
    pub target: Option<InstanceId>,
    /// The entities of a lock.
    pub entities: Option<Vec<InstanceId>>,
    /// The name of an event, in the letter case that it was sent in.
    pub event_name: Option<String>,
    /// Its input, or an event's data.
    pub input: Option<Payload>,
}

/// The part of a step that has changed, such as "input at `$.user`", with its recorded and its actual value.
pub(super) struct ChangedPart {
    pub(super) part: String,
    pub(super) recorded: String,
    pub(super) actual: String,
}

impl Given {
    pub(super) fn of(action: &HistoryEvent) -> Self {
        let given = |target: Option<&InstanceId>, input: Option<&Payload>| Self {
            target: target.cloned(),
            input: input.cloned(),
            ..Self::default()
        };
        match action {
            HistoryEvent::ActivityScheduled { input, .. } => given(None, Some(input)),
            HistoryEvent::ChildScheduled { instance: target, input, .. }
            | HistoryEvent::EntityCalled { entity: target, input, .. }
            | HistoryEvent::EntitySignalled { entity: target, input, .. } => given(Some(target), Some(input)),
            HistoryEvent::EventSent { instance, name, data, .. } => {
                Self { event_name: Some(name.clone()), ..given(Some(instance), Some(data)) }
            }
            HistoryEvent::CancelSent { instance, .. } => given(Some(instance), None),
            HistoryEvent::LockRequested { entities, .. } => {
                Self { entities: Some(entities.clone()), ..Self::default() }
            }
            _ => Self::default(),
        }
    }
}

impl State {
    /// Lets `step` have another input or target than the history has.
    pub(crate) fn accept_changed_input(&mut self, step: u32) {
        self.leniency.steps.insert(step);
    }

    /// The same for the step that was numbered last.
    pub(crate) fn accept_changed_input_of_last_step(&mut self) {
        self.accept_changed_input(self.steps);
    }

    /// The first part of `actual` that differs from what was recorded.
    pub(super) fn changed_part(&self, recorded: &Given, actual: &HistoryEvent) -> Option<ChangedPart> {
        if is_later_attempt(actual) {
            return None;
        }
        let now = Given::of(actual);
        let changed = |part: &str, recorded: &dyn std::fmt::Debug, actual: &dyn std::fmt::Debug| {
            let (recorded, actual) = (format!("{recorded:?}"), format!("{actual:?}"));
            Some(ChangedPart { part: part.to_owned(), recorded, actual })
        };
        let is_child = matches!(actual, HistoryEvent::ChildScheduled { .. });
        let may_differ = |text: &str| self.names_this_rerun(text);
        if let (Some(old), Some(new)) = (&recorded.target, &now.target)
            && old != new
            && !may_differ(new)
            && !(is_child && old.is_generated_for_child() && new.is_generated_for_child())
        {
            return changed("target", old, new);
        }
        if let (Some(old), Some(new)) = (&recorded.entities, &now.entities)
            && old != new
            && !new.iter().any(|entity| may_differ(entity))
        {
            return changed("entities", old, new);
        }
        if let (Some(old), Some(new)) = (&recorded.event_name, &now.event_name)
            && old != new
        {
            return changed("name", old, new);
        }
        let [old, new] =
            [recorded.input.as_ref()?, now.input.as_ref()?].map(|it| it.text().unwrap_or("null"));
        let Change { path, recorded, actual } = first_change(old, new, &may_differ)?;
        Some(ChangedPart { part: format!("input at `{path}`"), recorded, actual })
    }
}

/// A retry repeats the input of its first attempt, which has been compared.
fn is_later_attempt(action: &HistoryEvent) -> bool {
    match action {
        HistoryEvent::ActivityScheduled { first_step, .. } => first_step.is_some(),
        HistoryEvent::ChildScheduled { attempt, .. } => *attempt > 1,
        _ => false,
    }
}
