//! A history read as calls: each step that has an effect, with all its attempts and its outcome.

use std::collections::{HashMap, HashSet};

use super::{Compensation, HistoryEvent, Timeline, TimerOrigin};
use crate::{Failure, Payload};

/// A step that has an effect outside its instance. All places are those of events in the history.
pub(crate) struct Call<'a> {
    /// The event of its first attempt, with that one's step and place.
    pub(crate) event: &'a HistoryEvent,
    pub(crate) step: u32,
    pub(super) place: usize,
    pub(super) later_attempts: Vec<Attempt>,
    /// Where each attempt failed.
    pub(super) failures: Vec<usize>,
    /// Where the code was told that the call has failed for good.
    pub(super) failed_at: Option<usize>,
    /// Where it completed. A step that has no outcome completes where it is taken.
    pub(super) completed_at: Option<usize>,
    pub(super) output: Payload,
    is_read_only: bool,
    /// Whether an attempt was cancelled or timed out, which says nothing of its effect.
    was_cut_short: bool,

    /// Where the engine stopped it or withdrew its total timeout.
    pub(super) own_events: Vec<usize>,
}

pub(super) struct Attempt {
    pub(super) step: u32,
    pub(super) place: usize,
    /// Whether a retry policy made it, as opposed to a rewind.
    pub(super) follows_pause: bool,
}

/// A saga's `UndoBegan` event.
pub(super) struct Undo<'a> {
    pub(super) number: u32,
    pub(super) place: usize,
    pub(super) steps: &'a [u32],
    compensations: &'a [String],
    pub(super) is_exact: bool,
}

/// A timer that is a step of the code's own, and has fired.
pub(super) struct Fired<'a> {
    pub(super) event: &'a HistoryEvent,
    pub(super) created_at: usize,
    pub(super) fired_at: usize,
}

/// The calls of an execution, in the order that they were made.
#[derive(Default)]
pub(crate) struct Calls<'a> {
    calls: Vec<Call<'a>>,
    /// For each attempt, pause and total timeout, the index of its call.
    by_step: HashMap<u32, usize>,
    pub(super) undos: Vec<Undo<'a>>,
    pub(super) fired: Vec<Fired<'a>>,
    completed_compensations: HashSet<Compensation>,
    undone: HashSet<u32>,
}

/// What it takes to tell a later attempt from a new call, where the event does not say.
#[derive(Default)]
struct Retries<'a> {
    /// The call whose pause the last event ended.
    resumed: Option<usize>,
    /// The calls of an SDK that have failed, by what a later attempt has in common with them.
    failed: HashMap<(&'a str, &'a str), Vec<usize>>,
    timers: HashMap<u32, (usize, &'a HistoryEvent)>,
    turns: Vec<usize>,
    /// The turns in which an SDK's call failed and was later tried again. Their timers are its pauses.
    pausing_turns: HashSet<usize>,
}

impl<'a> Calls<'a> {
    pub(crate) fn new(timeline: &Timeline<'a>) -> Self {
        let (mut calls, mut retries) = (Self::default(), Retries::default());
        for (place, event) in timeline.events() {
            calls.read(place, event, &mut retries);
        }
        calls.fired.retain(|timer| !retries.pausing_turns.contains(&retries.turn_of(timer.created_at)));
        let completed = calls.calls.iter().filter(|call| call.completed_at.is_some());
        calls.completed_compensations = completed.filter_map(Call::compensation).collect();
        let settled = calls.undos.iter().filter(|undo| calls.is_settled(undo));
        calls.undone = settled.flat_map(|undo| undo.steps.iter().copied()).collect();
        calls
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &Call<'a>> {
        self.calls.iter()
    }

    /// The call that a step is an attempt, a pause or the total timeout of.
    pub(super) fn of_step(&self, step: u32) -> Option<&Call<'a>> {
        self.by_step.get(&step).map(|&index| &self.calls[index])
    }

    /// Whether it was taken in a saga all of whose compensations have completed.
    pub(super) fn is_undone(&self, call: &Call<'_>) -> bool {
        self.undone.contains(&call.step)
    }

    pub(super) fn is_settled(&self, undo: &Undo<'a>) -> bool {
        self.owed_by(undo).next().is_none()
    }

    /// The compensations that have not completed, with their names.
    pub(super) fn owed(&self) -> impl Iterator<Item = (Compensation, &'a str)> {
        self.undos.iter().flat_map(|undo| self.owed_by(undo))
    }

    fn owed_by(&self, undo: &Undo<'a>) -> impl Iterator<Item = (Compensation, &'a str)> {
        let all = (0..).zip(undo.compensations);
        all.map(|(place, name)| (Compensation { undo: undo.number, place }, name.as_str()))
            .filter(|(compensation, _)| !self.completed_compensations.contains(compensation))
    }

    fn read(&mut self, place: usize, event: &'a HistoryEvent, retries: &mut Retries<'a>) {
        use HistoryEvent as E;
        if !matches!(event, E::RulesAdopted { .. }) {
            let resumed = retries.resumed.take();
            if event.guards().is_some() || matches!(event, E::CancelSent { .. }) {
                return self.take(place, event, resumed, retries);
            }
        }
        match event {
            E::TurnStarted { .. } => retries.turns.push(place),
            E::TimerCreated { step, origin, .. } => {
                retries.timers.insert(*step, (place, event));
                if let TimerOrigin::Retry { step: of } | TimerOrigin::ActivityTimeout { step: of } = origin
                    && let Some(&index) = self.by_step.get(of)
                {
                    self.by_step.insert(*step, index);
                    self.calls[index].failed_at = None;
                }
            }
            E::TimerFired { step } => match (retries.timers.get(step), self.by_step.get(step)) {
                (Some((_, E::TimerCreated { origin: TimerOrigin::Retry { .. }, .. })), call) => {
                    retries.resumed = call.copied();
                }
                (Some(_), Some(&index)) => self.calls[index].failed_at = Some(place),
                (Some(&(created_at, event)), None) => {
                    self.fired.push(Fired { event, created_at, fired_at: place })
                }
                (None, _) => {}
            },
            E::TimerCancelled { step, .. } | E::StepCancelled { step, .. } => {
                self.change(*step, |call| call.own_events.push(place));
            }
            E::ActivityCompleted { step, output } | E::ChildCompleted { step, output } => {
                self.change(*step, |call| (call.completed_at, call.output) = (Some(place), output.clone()));
            }
            E::OperationCompleted { step, output, is_read_only } => self.change(*step, |call| {
                (call.completed_at, call.output, call.is_read_only) =
                    (Some(place), output.clone(), *is_read_only);
            }),
            E::ActivityFailed { step, failure, .. }
            | E::ChildFailed { step, failure, .. }
            | E::OperationFailed { step, failure, .. } => {
                let Some(&index) = self.by_step.get(step) else { return };
                let call = &mut self.calls[index];
                call.failures.push(place);
                call.was_cut_short |= failure.is_cancellation() || failure.kind() == Failure::TIMEOUT;
                call.failed_at.get_or_insert(place);
                if let Some(likeness) = likeness(call.event) {
                    retries.failed.entry(likeness).or_default().push(index);
                }
            }
            E::ReceiptArrived { step, delivered: false } => {
                self.change(*step, |call| call.is_read_only = true)
            }
            E::UndoBegan { undo, steps, compensations, is_exact } => {
                self.undos.push(Undo { number: *undo, place, steps, compensations, is_exact: *is_exact });
            }
            _ => {}
        }
    }

    fn change(&mut self, step: u32, change: impl FnOnce(&mut Call<'a>)) {
        if let Some(&index) = self.by_step.get(&step) {
            change(&mut self.calls[index]);
        }
    }

    fn take(
        &mut self,
        place: usize,
        event: &'a HistoryEvent,
        resumed: Option<usize>,
        retries: &mut Retries<'a>,
    ) {
        let step = event.new_step().unwrap_or_default();
        let paused = resumed.or_else(|| retries.failed_like(event, &self.calls));
        if let Some(index) = paused.or_else(|| self.by_step.get(&event.first_step()?).copied()) {
            let call = &mut self.calls[index];
            call.later_attempts.push(Attempt { step, place, follows_pause: paused.is_some() });
            call.failed_at = None;
            self.by_step.insert(step, index);
            return;
        }
        let has_no_outcome =
            !event.has_outcome() || event.imprint().is_some_and(|imprint| imprint.is_detached);
        self.by_step.insert(step, self.calls.len());
        self.calls.push(Call {
            event,
            step,
            place,
            later_attempts: Vec::new(),
            failures: Vec::new(),
            failed_at: None,
            completed_at: has_no_outcome.then_some(place),
            output: Payload::default(),
            is_read_only: false,
            was_cut_short: false,
            own_events: Vec::new(),
        });
    }
}

impl<'a> Retries<'a> {
    fn turn_of(&self, place: usize) -> usize {
        self.turns.partition_point(|&turn| turn < place)
    }

    /// SDKs retry by themselves, and not all of them mark an attempt. So a call that repeats one which has failed
    /// counts as its next attempt. That can only move a rewind back over attempts that had failed.
    fn failed_like(&mut self, event: &'a HistoryEvent, calls: &[Call<'a>]) -> Option<usize> {
        let alike = self.failed.get_mut(&likeness(event)?)?;
        let same_id = alike.iter().position(|&index| calls[index].event.action_id() == event.action_id());
        let index = alike.swap_remove(same_id.or(alike.len().checked_sub(1))?);
        let turn = self.turn_of(*calls[index].failures.last()?);
        self.pausing_turns.insert(turn);
        Some(index)
    }
}

/// Microsoft's SDK for Python gives an empty input to the later attempts of a call that has none.
fn likeness(event: &HistoryEvent) -> Option<(&str, &str)> {
    match event {
        HistoryEvent::ActivityScheduled { name, input, guest: Some(_), .. }
        | HistoryEvent::ChildScheduled { name, input, guest: Some(_), .. } => {
            Some((name, input.text().unwrap_or_default()))
        }
        _ => None,
    }
}

impl Call<'_> {
    pub(super) fn compensation(&self) -> Option<Compensation> {
        self.event.guards()?.compensation
    }

    /// The step of its latest attempt.
    pub(super) fn last_step(&self) -> u32 {
        self.later_attempts.last().map_or(self.step, |attempt| attempt.step)
    }

    pub(crate) fn has_changed_something(&self) -> bool {
        self.completed_at.is_some() && !self.is_read_only
    }

    /// Whether its latest attempt has an outcome.
    pub(super) fn has_outcome(&self) -> bool {
        self.completed_at.is_some() || self.failures.len() > self.later_attempts.len()
    }

    /// Whether it may have had its effect, although it has not completed.
    pub(super) fn is_unconfirmed(&self) -> bool {
        self.completed_at.is_none() && (self.is_child() || self.was_cut_short || !self.has_outcome())
    }

    pub(crate) fn is_child(&self) -> bool {
        matches!(self.event, HistoryEvent::ChildScheduled { .. })
    }
}
