//! A history in words: what each event says, and which steps are still open.

use std::collections::{BTreeMap, HashMap};

use outlast_client::{
    Failure, HistoryEvent as Event, InstanceId, Payload, TimerOrigin, Timestamp, excerpt::time_of,
};
use outlast_core::engine::Undone;

use crate::phrase::{self, failure, time};

/// An event, with what the events before it tell of it.
pub(crate) struct Line<'a> {
    pub(crate) event: &'a Event,
    /// Its own time, or else that of its turn.
    pub(crate) at: Timestamp,
    pub(crate) step: Option<u32>,
    /// What its step is, such as `activity charge`.
    pub(crate) subject: String,
    /// Whether a rewind has declared that it no longer counts.
    pub(crate) is_undone: bool,
}

/// A step that has no outcome yet.
pub(crate) struct OpenStep<'a> {
    pub(crate) line: &'a Line<'a>,
    /// How the attempt before this one ended, or the one that this pause follows.
    pub(crate) last_failure: Option<&'a Line<'a>>,
}

/// A line for each event but the engine's own.
pub(crate) fn lines(history: &[Event]) -> Vec<Line<'_>> {
    let undone = Undone::of(history);
    let (mut clock, mut subjects, mut lines) = (Timestamp::EPOCH, HashMap::new(), Vec::new());
    for (place, event) in (0..).zip(history) {
        clock = time_of(event).unwrap_or(clock);
        if matches!(event, Event::TurnStarted { .. } | Event::GuestRan { .. }) {
            continue;
        }
        subjects.extend(event.new_step().map(|step| (step, subject(event))));
        let step = match event {
            Event::StepCancelled { step, .. }
            | Event::ReceiptRequested { step, .. }
            | Event::ReceiptArrived { step, .. } => Some(*step),
            _ => event.new_step().or_else(|| event.ended_step()),
        };
        let subject = step.and_then(|step| subjects.get(&step)).cloned().unwrap_or_default();
        lines.push(Line { event, at: clock, step, subject, is_undone: Undone::covers(&undone, place) });
    }
    lines
}

/// Oldest first.
pub(crate) fn open_steps<'a>(lines: &'a [Line<'a>]) -> Vec<OpenStep<'a>> {
    let mut open = BTreeMap::new();
    let (mut failed_steps, mut failed_calls, mut calls) = (HashMap::new(), HashMap::new(), HashMap::new());
    for (step, line) in
        lines.iter().filter(|line| !line.is_undone).filter_map(|line| Some((line.step?, line)))
    {
        let last_failure = match line.event {
            Event::ActivityScheduled { first_step, attempt, .. } => {
                let call = first_step.unwrap_or(step);
                calls.insert(step, call);
                failed_calls.get(&call).copied().filter(|_| *attempt > 1)
            }
            Event::TimerCreated { origin: TimerOrigin::Retry { step, .. }, .. } => {
                failed_steps.get(step).copied()
            }
            Event::ChildScheduled { .. }
            | Event::TimerCreated { .. }
            | Event::EntityCalled { .. }
            | Event::LockRequested { .. } => None,
            other => {
                if line.failure().is_some() {
                    failed_steps.insert(step, line);
                    failed_calls.extend(calls.get(&step).map(|call| (*call, line)));
                }
                let ended = if let Event::LockReleased { lock, .. } = other {
                    Some(*lock)
                } else {
                    other.ended_step()
                };
                ended.and_then(|step| open.remove(&step));
                continue;
            }
        };
        open.insert(step, OpenStep { line, last_failure });
    }
    open.into_values().collect()
}

fn subject(event: &Event) -> String {
    let attempt = |attempt: &u32| if *attempt > 1 { format!(" (attempt {attempt})") } else { String::new() };
    match event {
        Event::ActivityScheduled { name, attempt: number, guards, .. }
        | Event::ChildScheduled { name, attempt: number, guards, .. }
            if guards.is_compensation() =>
        {
            format!("compensation {name}{}", attempt(number))
        }
        Event::ActivityScheduled { name, attempt: number, .. } => {
            format!("activity {name}{}", attempt(number))
        }
        Event::ChildScheduled { name, attempt: number, .. } => format!("child {name}{}", attempt(number)),
        Event::TimerCreated { origin, .. } => match origin {
            TimerOrigin::EventTimeout { name, .. } => format!("timeout for event {name}"),
            TimerOrigin::Retry { step, .. } => format!("pause after step {step}"),
            TimerOrigin::ActivityTimeout { step, .. } => format!("timeout for step {step}"),
            TimerOrigin::ChildWindDown { child, .. } => format!("wait for the calls of {child}"),
            _ => "timer".to_owned(),
        },
        Event::EventSent { name, .. } => format!("event {name}"),
        Event::EntitySignalled { entity, operation, .. } | Event::EntityCalled { entity, operation, .. } => {
            format!("operation {operation} of {entity}")
        }
        Event::CancelSent { .. } => "cancellation".to_owned(),
        _ => "lock".to_owned(),
    }
}

impl Line<'_> {
    /// Why its step failed, if that is what it says.
    pub(crate) fn failure(&self) -> Option<&Failure> {
        match self.event {
            Event::ActivityFailed { failure, .. }
            | Event::ChildFailed { failure, .. }
            | Event::OperationFailed { failure, .. } => Some(failure),
            _ => None,
        }
    }

    /// The instance that it starts, if it starts one.
    pub(crate) fn child(&self) -> Option<&InstanceId> {
        if let Event::ChildScheduled { instance, .. } = self.event { Some(instance) } else { None }
    }

    /// What happened, and then what it carried.
    pub(crate) fn words(&self) -> (String, String) {
        let own = |what: &str, detail: String| (what.to_owned(), detail);
        let step = |verb: &str, detail: String| (format!("{} {verb}", self.subject), detail);
        let text = |payload: &Payload| phrase::payload(payload).unwrap_or_default().to_owned();
        let none = String::new();
        match self.event {
            Event::Started { name, version, input, .. } => {
                (format!("started {}", phrase::versioned(name, version.as_deref())), text(input))
            }
            Event::ActivityScheduled { input, .. } => step("scheduled", text(input)),
            Event::ChildScheduled { instance, input, .. } => {
                step("scheduled", format!("as {instance} {}", text(input)))
            }
            Event::ActivityCompleted { output, .. }
            | Event::ChildCompleted { output, .. }
            | Event::OperationCompleted { output, .. } => step("completed", text(output)),
            Event::ActivityFailed { failure: why, .. }
            | Event::ChildFailed { failure: why, .. }
            | Event::OperationFailed { failure: why, .. } => step("failed", failure(why)),
            Event::TimerCreated { fire_at, .. } => step("set", format!("due at {} UTC", time(*fire_at))),
            Event::TimerFired { .. } => step("fired", none),
            Event::TimerCancelled { .. } => step("withdrawn", none),
            Event::EventRaised { name, data, .. } => (format!("event {name} arrived"), text(data)),
            Event::EventSetAside { name, reason, .. } => (format!("event {name} set aside"), reason.clone()),
            Event::EventSent { instance, data, .. } => step("sent", format!("to {instance} {}", text(data))),
            Event::Suspended { .. } => own("suspended", none),
            Event::Resumed { .. } => own("resumed", none),
            Event::InputsAccepted { last_step, .. } => {
                own("inputs accepted", format!("up to step {last_step}"))
            }
            Event::Completed { output, .. } => own("completed", text(output)),
            Event::Failed { failure: why, .. } => own("failed", failure(why)),
            Event::Aborted { failure: why, .. } => own("ended without its code", failure(why)),
            Event::Terminated { output, .. } => own("terminated", text(output)),
            Event::ContinuedAsNew { input, .. } => own("continued as new", text(input)),
            Event::SideEffect { value, .. } => own("side effect", text(value)),
            Event::ValueChanged { key, value, .. } => (format!("value {key} changed"), text(value)),
            Event::Patched { name, version, .. } => {
                (format!("patch {name} taken"), format!("version {version}"))
            }
            Event::RulesAdopted { version, .. } => own("rules adopted", format!("version {version}")),
            Event::ReceiptRequested { .. } => step("awaited", none),
            Event::ReceiptArrived { delivered, .. } => {
                step(if *delivered { "delivered" } else { "not delivered" }, none)
            }
            Event::CancelRequested { .. } => own("asked to cancel", none),
            Event::StepCancelled { .. } => step("asked to cancel", none),
            Event::CancelSent { instance, .. } => step("sent", format!("to {instance}")),
            Event::Retrying { start_at, .. } => {
                own("will be tried again", format!("at {} UTC", time(*start_at)))
            }
            Event::Rewound { .. } => own("rewound", none),
            Event::UndoBegan { compensations, .. } => own("saga began to undo", compensations.join(", ")),
            Event::KeysInherited { precedents, .. } => {
                own("keys inherited", format!("for {} steps", precedents.len()))
            }
            Event::CallLeftOpen { call, .. } => {
                let due = call.start_at().map(|at| format!("due at {} UTC", time(at)));
                (format!("{} goes on", subject(call.attempt())), due.unwrap_or_default())
            }
            Event::EarlierOutcome { execution, outcome, .. } => {
                let (what, detail) = Line { event: outcome, subject: String::new(), ..*self }.words();
                let step = outcome.ended_step().unwrap_or_default();
                (format!("step {step} of execution {}{what}", execution.number()), detail)
            }
            Event::Replaced { .. } => own("replaced", none),
            Event::EntitySignalled { input, .. } => step("signalled", text(input)),
            Event::EntityCalled { input, .. } => step("called", text(input)),
            Event::LockRequested { entities, .. } => {
                step("requested", entities.iter().map(InstanceId::as_str).collect::<Vec<_>>().join(", "))
            }
            Event::LockGranted { .. } => step("granted", none),
            Event::LockReleased { entity, .. } => step("released", entity.to_string()),
            other => own("other", format!("{other:?}")),
        }
    }
}
