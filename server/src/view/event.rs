//! An event of a history.

use outlast_client::excerpt::{Entry, Excerpt, time_of};
use outlast_core::{HistoryEvent, InstanceId, Payload, TimerOrigin, Timestamp, engine::Undone};
use serde::Serialize;
use utoipa::ToSchema;

use super::{Failure, Json, Time};

/// One thing that happened in an execution. A field that its type does not have is left out.
#[derive(Clone, Debug, Default, Serialize, ToSchema)]
pub struct Event {
    /// Its place in the history, from 0.
    pub index: u64,
    /// Such as `activity_scheduled`. Later releases may add types.
    #[serde(rename = "type")]
    pub kind: &'static str,
    /// Its own time if it has one, and otherwise that of its turn.
    #[schema(value_type = Time)]
    pub at: Timestamp,
    /// Whether a rewind has undone it.
    pub undone: bool,
    /// The step that it begins or ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<u32>,
    /// The name of the orchestration, activity, event, operation, key or patch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The child, or the instance that was sent something.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entities: Option<Vec<String>>,
    /// From 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<u32>,
    /// The earlier step that it belongs to: a first attempt, the attempt that a timer follows or ends, or a lock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub of_step: Option<u32>,
    /// Why a timer exists: `sleep`, `event_timeout`, `retry`, `activity_timeout` or `child_wind_down`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<&'static str>,
    /// When the timer, the next attempt, the child or the operation is due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// How many of the events just before a `rewound` no longer count.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub undoes: Option<u64>,
    /// Whether the call undoes another in a saga. It is left out if it does not.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub compensation: bool,
    /// What becomes of the child when this instance ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_parent_end: Option<&'static str>,
    /// The number of the execution whose step an `earlier_outcome` ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub execution: Option<u32>,
}

/// A page of the history of one execution.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct HistoryPage {
    /// The number of the execution that the events are of.
    pub execution: u32,
    /// The first whose history is still kept.
    pub oldest_execution: u32,
    pub current_execution: u32,
    /// How many events the history has, if it is the current one.
    pub total: Option<u64>,
    pub events: Vec<Event>,
    /// Pass it as `after` for the next page.
    pub next: Option<String>,
    /// On the last page of the current execution. Pass it as `after` later, for the events that are new by then.
    pub end: Option<String>,
}

impl From<&Excerpt> for HistoryPage {
    fn from(excerpt: &Excerpt) -> Self {
        Self {
            execution: excerpt.execution,
            oldest_execution: excerpt.oldest_execution,
            current_execution: excerpt.current_execution,
            total: excerpt.total,
            events: excerpt.entries.iter().map(Event::from).collect(),
            next: excerpt.next.as_ref().map(ToString::to_string),
            end: excerpt.end.as_ref().map(ToString::to_string),
        }
    }
}

impl From<&Entry> for Event {
    fn from(entry: &Entry) -> Self {
        Self::new(entry.index, entry.at, entry.is_undone, &entry.event)
    }
}

impl Event {
    /// The views of a whole history.
    pub fn all(history: &[HistoryEvent]) -> Vec<Self> {
        let (undone, mut clock) = (Undone::of(history), Timestamp::EPOCH);
        let view = |(index, event)| {
            clock = time_of(event).unwrap_or(clock);
            Self::new(index, clock, Undone::covers(&undone, index), event)
        };
        (0..).zip(history).map(view).collect()
    }

    fn new(index: u64, at: Timestamp, undone: bool, event: &HistoryEvent) -> Self {
        Self { index, at, undone, ..Self::describe(event) }
    }

    fn describe(event: &HistoryEvent) -> Self {
        use HistoryEvent as E;
        let of = |kind| Self { kind, ..Self::default() };
        let of_step = |kind, step: &u32| Self { step: Some(*step), ..of(kind) };
        match event {
            E::Started { name, version, input, terms, .. } => {
                Self { version: version.clone(), attempt: Some(terms.attempt()), ..of("started") }
                    .call(name, input)
            }
            E::TurnStarted { .. } => of("turn_started"),
            E::ActivityScheduled { step, name, input, attempt, first_step, guards, .. } => Self {
                attempt: Some(*attempt),
                of_step: *first_step,
                compensation: guards.is_compensation(),
                ..of_step("activity_scheduled", step).call(name, input)
            },
            E::ActivityCompleted { step, output, .. } => of_step("activity_completed", step).giving(output),
            E::ActivityFailed { step, failure, .. } => of_step("activity_failed", step).failing(failure),
            E::ChildScheduled {
                step,
                instance,
                name,
                input,
                attempt,
                version,
                start_at,
                terms,
                guards,
                ..
            } => Self {
                attempt: Some(*attempt),
                version: version.clone(),
                compensation: guards.is_compensation(),
                on_parent_end: Some(terms.on_parent_end().name()),
                ..of_step("child_scheduled", step).to(instance).call(name, input).due(*start_at)
            },
            E::ChildCompleted { step, output, .. } => of_step("child_completed", step).giving(output),
            E::ChildFailed { step, failure, .. } => of_step("child_failed", step).failing(failure),
            E::TimerCreated { step, fire_at, origin, .. } => {
                of_step("timer_created", step).due(Some(*fire_at)).because(origin)
            }
            E::TimerFired { step, .. } => of_step("timer_fired", step),
            E::TimerCancelled { step, fire_at, .. } => of_step("timer_cancelled", step).due(Some(*fire_at)),
            E::EventRaised { name, data, .. } => of("event_raised").call(name, data),
            E::EventSetAside { name, data, .. } => of("event_set_aside").call(name, data),
            E::EventSent { step, instance, name, data, .. } => {
                of_step("event_sent", step).to(instance).call(name, data)
            }
            E::Suspended { .. } => of("suspended"),
            E::Resumed { .. } => of("resumed"),
            E::InputsAccepted { last_step, .. } => {
                of("inputs_accepted").giving(&Payload::from_text(&last_step.to_string()))
            }
            E::Completed { output, .. } => of("completed").giving(output),
            E::Failed { failure, .. } => of("failed").failing(failure),
            E::Terminated { output, .. } => of("terminated").giving(output),
            E::ContinuedAsNew { input, version, .. } => {
                Self { input: Some(input.into()), version: version.clone(), ..of("continued_as_new") }
            }
            E::SideEffect { value, .. } => of("side_effect").giving(value),
            E::ValueChanged { key, value, .. } => {
                Self { name: Some(key.clone()), ..of("value_changed") }.giving(value)
            }
            E::Patched { name, version, .. } => {
                Self { name: Some(name.clone()), version: Some(version.to_string()), ..of("patched") }
            }
            E::RulesAdopted { version, .. } => {
                Self { version: Some(version.to_string()), ..of("rules_adopted") }
            }
            E::ReceiptRequested { step, .. } => of_step("receipt_requested", step),
            E::ReceiptArrived { step, delivered, .. } => {
                of_step("receipt_arrived", step).giving(&Payload::from_text(&delivered.to_string()))
            }
            E::CancelRequested { .. } => of("cancel_requested"),
            E::StepCancelled { step, child, .. } => {
                Self { instance: child.as_ref().map(ToString::to_string), ..of_step("step_cancelled", step) }
            }
            E::CancelSent { step, instance, .. } => of_step("cancel_sent", step).to(instance),
            E::Aborted { failure, .. } => of("aborted").failing(failure),
            E::Retrying { start_at, .. } => of("retrying").due(Some(*start_at)),
            E::Rewound { undone, .. } => Self { undoes: Some(*undone), ..of("rewound") },
            E::UndoBegan { steps, compensations, .. } => Self {
                of_step: steps.first().copied(),
                name: Some(compensations.join(", ")),
                ..of("undo_began")
            },
            E::KeysInherited { .. } => of("keys_inherited"),
            E::CallLeftOpen { call, .. } => {
                Self { kind: "call_left_open", ..Self::describe(call.attempt()) }.due(call.start_at())
            }
            // Its step is one of another history, and would pass for one of this.
            E::EarlierOutcome { execution, outcome, .. } => {
                let outcome = Self::describe(outcome);
                Self {
                    kind: "earlier_outcome",
                    step: None,
                    of_step: outcome.step,
                    execution: Some(execution.number()),
                    ..outcome
                }
            }
            E::Replaced { .. } => of("replaced"),
            E::GuestRan { .. } => of("guest_ran"),
            E::EntitySignalled { step, entity, operation, input, at, .. } => {
                of_step("entity_signalled", step).on([entity]).call(operation, input).due(*at)
            }
            E::EntityCalled { step, entity, operation, input, at, .. } => {
                of_step("entity_called", step).on([entity]).call(operation, input).due(*at)
            }
            E::OperationCompleted { step, output, .. } => of_step("operation_completed", step).giving(output),
            E::OperationFailed { step, failure, .. } => of_step("operation_failed", step).failing(failure),
            E::LockRequested { step, entities, .. } => of_step("lock_requested", step).on(entities),
            E::LockGranted { step, .. } => of_step("lock_granted", step),
            E::LockReleased { step, lock, .. } => {
                Self { of_step: Some(*lock), ..of_step("lock_released", step) }
            }
            _ => of("other"),
        }
    }

    fn call(self, name: &str, input: &Payload) -> Self {
        Self { name: Some(name.to_owned()), input: Some(input.into()), ..self }
    }

    fn giving(self, output: &Payload) -> Self {
        Self { output: Some(output.into()), ..self }
    }

    fn failing(self, failure: &outlast_core::Failure) -> Self {
        Self { failure: Some(failure.into()), ..self }
    }

    fn to(self, instance: &InstanceId) -> Self {
        Self { instance: Some(instance.to_string()), ..self }
    }

    fn on<'a>(self, entities: impl IntoIterator<Item = &'a InstanceId>) -> Self {
        Self { entities: Some(entities.into_iter().map(ToString::to_string).collect()), ..self }
    }

    fn due(self, at: Option<Timestamp>) -> Self {
        Self { due_at: at.map(Time), ..self }
    }

    fn because(self, origin: &TimerOrigin) -> Self {
        let (origin, name, of_step) = match origin {
            TimerOrigin::EventTimeout { name, .. } => ("event_timeout", Some(name.clone()), None),
            TimerOrigin::Retry { step, .. } => ("retry", None, Some(*step)),
            TimerOrigin::ActivityTimeout { step, .. } => ("activity_timeout", None, Some(*step)),
            TimerOrigin::ChildWindDown { child, .. } => ("child_wind_down", Some(child.to_string()), None),
            _ => ("sleep", None, None),
        };
        Self { origin: Some(origin), name, of_step, ..self }
    }
}
