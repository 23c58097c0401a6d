//! Takes a machine through the recorded history, and checks that the code does what that says.
//!
//! It stays one event behind, because the code needs the markers that were recorded after that event.

use super::{Machine, Phase};
use crate::{
    HistoryEvent,
    history::{Log, Role, Undone},
    replay::{Stuck, mismatch::changed_code, state::Extent},
};

impl Machine {
    /// Feeds it the next recorded event. Call [`catch_up`](Self::catch_up) after the last.
    pub fn replay(&mut self, event: HistoryEvent) -> Result<(), Stuck> {
        let before = self.seen;
        self.seen = Extent { events: before.events + 1, bytes: before.bytes + Log::size_of(&event) };
        if Undone::covers(&self.shared.identity.undone, before.events) {
            return Ok(());
        }
        self.track_timers(&event);
        self.steps.note(&event);
        match (event.role(), event) {
            (Role::Note, note) => return self.replay_note(note, before),
            (_, HistoryEvent::ChildScheduled { step, instance, .. }) if self.in_copies => {
                self.shared.state.lock().rename_child(step, instance);
            }
            _ if self.in_copies => {}
            (Role::Input, input) => {
                self.catch_up()?;
                self.behind = Some(input);
            }
            (Role::Action, action) => self.expected.push(action),
            (Role::Marker, marker) => self.shared.state.lock().markers.recorded.push_back(marker),
        }
        Ok(())
    }

    fn replay_note(&mut self, note: HistoryEvent, before: Extent) -> Result<(), Stuck> {
        // A turn that closes the execution withdraws its timers before the closing event, which is then expected.
        if matches!(note, HistoryEvent::TimerCancelled { .. }) {
            self.expected.push(note);
            return Ok(());
        }
        self.catch_up()?;
        let mut state = self.shared.state.lock();
        match note {
            HistoryEvent::TurnStarted { .. } => {
                (state.history, self.behind, self.in_copies) = (before, Some(note), false)
            }
            HistoryEvent::Started { at, input, tags, seed, scheduled, .. } => {
                state.scheduled = scheduled;
                (state.tags, state.seed) = (tags, seed.unwrap_or(state.seed));
                // The first execution's time is a client's, whose clock must not push the timers back.
                if self.shared.identity.execution.number() > 0 {
                    state.now = at;
                }
                if let Phase::Unstarted(_, slot) = &mut self.phase {
                    *slot = input;
                }
            }
            HistoryEvent::Rewound { at, last_step, seed, .. } => {
                (state.steps, state.seed, self.in_copies) = (state.steps.max(last_step), seed, true);
                state.renew_calls(at);
            }
            _ => {}
        }
        Ok(())
    }

    /// Runs the code up to the last event given. Checks that it does what the history says and no more, and
    /// that nothing else has woken it.
    pub fn catch_up(&mut self) -> Result<(), Stuck> {
        if self.is_woken() {
            return Err(Stuck::foreign_future());
        }
        {
            let mut state = self.shared.state.lock();
            state.replaying = true;
            state.adopt_recorded_rules();
        }
        match self.behind.take() {
            Some(HistoryEvent::TurnStarted { at }) => self.enter_turn(at)?,
            Some(input) => self.run(input)?,
            None => {}
        }
        let (is_closed, mut state) = (self.is_closed(), self.shared.state.lock());
        for recorded in self.expected.drain(..) {
            if let HistoryEvent::TimerCancelled { step, .. } = recorded {
                if !is_closed && state.open.contains_key(&step) {
                    return Err(changed_code(Some(&recorded), None));
                }
                continue;
            }
            match state.actions.pop_front() {
                Some(actual) => state.check_step(&recorded, &actual)?,
                None => return Err(changed_code(Some(&recorded), None)),
            }
        }
        match state.actions.front() {
            Some(extra) => Err(changed_code(None, Some(extra))),
            None => state.markers.check_used(),
        }
    }
}
