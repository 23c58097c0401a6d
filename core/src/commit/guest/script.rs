//! A history as a guest replays it.

use std::collections::BTreeMap;

use super::Remarks;
use crate::{
    HistoryEvent, Timestamp,
    history::{Precedents, Timeline},
};

/// The events of an execution that count, in the order that a guest expects: each turn begins with its
/// `TurnStarted`, and the first turn has the `Started` event and what came with it.
#[derive(Debug, Default)]
pub struct Script {
    events: Vec<HistoryEvent>,
    /// Where each step begins in `events`, and whether it has yet to end.
    steps: BTreeMap<u32, (usize, bool)>,
    pub(super) last_step: u32,
    /// All that the guest has said of its turns.
    pub(super) said: Option<Remarks>,
    has_turn: bool,
    pub(super) precedents: Precedents,
}

impl Script {
    /// From a whole history.
    pub fn new(history: Vec<HistoryEvent>) -> Self {
        let timeline = Timeline::new(&history);
        let last_step = timeline.last_step();
        let mut places = timeline.events().map(|(place, _)| place).collect::<Vec<_>>().into_iter().peekable();
        let mut script = Self { last_step, ..Self::default() };
        for (place, event) in history.into_iter().enumerate() {
            if places.next_if_eq(&place).is_some() {
                script.push(event);
            }
        }
        script
    }

    /// The events.
    pub fn events(&self) -> &[HistoryEvent] {
        &self.events
    }

    /// The event that began `step`.
    pub fn step(&self, step: u32) -> Option<&HistoryEvent> {
        self.events.get(self.steps.get(&step)?.0)
    }

    /// The id of the guest's span for the execution, and when that began.
    pub fn span(&self) -> Option<&(String, Option<Timestamp>)> {
        self.said.as_ref()?.span.as_ref()
    }

    pub(super) fn is_open(&self, step: u32) -> bool {
        self.steps.get(&step).is_some_and(|&(_, is_open)| is_open)
    }

    pub(super) fn open_steps(&self) -> impl Iterator<Item = &HistoryEvent> {
        self.steps.values().filter(|(_, is_open)| *is_open).map(|&(at, _)| &self.events[at])
    }

    /// Begins a turn, and gives the place of its first event.
    pub(super) fn begin_turn(&mut self, at: Timestamp) -> usize {
        let place = if std::mem::replace(&mut self.has_turn, true) { self.events.len() } else { 0 };
        self.events.insert(place, HistoryEvent::TurnStarted { at });
        place
    }

    pub(super) fn push(&mut self, event: HistoryEvent) {
        if let HistoryEvent::TurnStarted { at } = event {
            self.begin_turn(at);
            return;
        } else if let HistoryEvent::GuestRan { remarks } = &event {
            let (said, new) = (self.said.get_or_insert_default(), Remarks::clone(remarks));
            (said.code, said.span) = (new.code.or(said.code.take()), new.span.or(said.span.take()));
            said.patches.extend(new.patches);
        } else if let HistoryEvent::KeysInherited { precedents } = &event {
            self.precedents.inherit(precedents);
        } else if let Some(step) = event.new_step() {
            self.precedents.pass(&event);
            self.steps.insert(step, (self.events.len(), true));
        } else if let Some((_, is_open)) = event.ended_step().and_then(|step| self.steps.get_mut(&step)) {
            *is_open = false;
        }
        self.events.push(event);
    }
}
