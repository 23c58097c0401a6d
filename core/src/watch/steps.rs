//! Times each step, from the turn that took it to the turn that recorded its end.

use std::collections::BTreeMap;

use super::{meters, spans};
use crate::{HistoryEvent, InstanceId, TimerOrigin, Timestamp, format::Record};

/// The steps of one execution that have not ended.
#[derive(Default)]
pub(crate) struct Steps {
    clock: Timestamp,
    open: BTreeMap<u32, (Timestamp, Kind)>,
}

/// A step that has ended.
#[derive(Debug)]
pub(crate) struct Lapse {
    step: u32,
    began: Timestamp,
    kind: Kind,
    is_withdrawn: bool,
}

#[derive(Debug)]
enum Kind {
    Activity,
    Child,
    Timer(&'static str),
}

impl Steps {
    /// Takes the next event of the history, and gives the step that it ends.
    pub(crate) fn note(&mut self, event: &HistoryEvent) -> Option<Lapse> {
        let (step, kind) = match *event {
            HistoryEvent::TurnStarted { at } | HistoryEvent::Rewound { at, .. } => {
                self.clock = at;
                return None;
            }
            HistoryEvent::ActivityScheduled { step, .. } => (step, Kind::Activity),
            HistoryEvent::ChildScheduled { step, .. } => (step, Kind::Child),
            HistoryEvent::TimerCreated { step, ref origin, .. } => (step, Kind::Timer(purpose(origin))),
            HistoryEvent::ActivityCompleted { step, .. }
            | HistoryEvent::ActivityFailed { step, .. }
            | HistoryEvent::ChildCompleted { step, .. }
            | HistoryEvent::ChildFailed { step, .. }
            | HistoryEvent::TimerFired { step }
            | HistoryEvent::TimerCancelled { step, .. } => {
                let is_withdrawn = matches!(event, HistoryEvent::TimerCancelled { .. });
                return self.open.remove(&step).map(|(began, kind)| Lapse {
                    step,
                    began,
                    kind,
                    is_withdrawn,
                });
            }
            _ => return None,
        };
        self.open.insert(step, (self.clock, kind));
        None
    }
}

impl Lapse {
    /// `record` is what the turn that ended the step has committed.
    pub(crate) fn report(&self, id: &InstanceId, record: &Record) {
        let took = record.updated_at.since(self.began);
        match self.kind {
            Kind::Activity => meters::step(&record.name, "activity", took),
            Kind::Child => meters::step(&record.name, "child", took),
            Kind::Timer(purpose) => {
                let outcome = if self.is_withdrawn { "withdrawn" } else { "fired" };
                spans::timer(id, record, self.step, self.began, purpose, outcome);
            }
        }
    }
}

fn purpose(origin: &TimerOrigin) -> &'static str {
    match origin {
        TimerOrigin::Sleep => "sleep",
        TimerOrigin::EventTimeout { .. } => "event timeout",
        TimerOrigin::Retry { .. } => "retry",
        TimerOrigin::ActivityTimeout { .. } => "activity timeout",
        TimerOrigin::ChildWindDown { .. } => "child wind-down",
    }
}
