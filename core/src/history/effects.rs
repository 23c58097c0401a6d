//! What an instance has done outside itself, read from its histories.

use std::collections::HashMap;

use super::{Calls, HistoryEvent, Precedent, StepRef, Timeline, calls::Call, precedents::fingerprint};
use crate::InstanceId;

/// What an execution has done outside itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Effects {
    /// The steps that completed, and that no saga has undone. After a retry or a restart, these include the steps of
    /// earlier attempts that this one has not come to.
    pub standing: Vec<StepRef>,
    /// The steps that may have had their effect and have no result: calls that are open, were cancelled or timed out,
    /// and children that did not complete.
    pub unconfirmed: Vec<StepRef>,
    /// The compensations that completed.
    pub compensated: Vec<StepRef>,
    /// The names of the compensations that a saga has yet to complete.
    pub owed: Vec<String>,
}

/// Reads the effects of an execution, and then of the attempts before it, the latest first.
#[derive(Debug)]
pub struct EffectsReader {
    effects: Effects,
    /// How many steps of each sort were inherited, and have neither completed again nor been undone.
    inherited: HashMap<[u8; 16], usize>,
}

impl EffectsReader {
    /// Begins with the history of the current execution.
    pub fn new(instance: &InstanceId, history: &[HistoryEvent]) -> Self {
        let timeline = Timeline::new(history);
        let calls = Calls::new(&timeline);
        let owed = calls.owed().map(|(_, name)| name.to_owned()).collect();
        let mut reader = Self { effects: Effects { owed, ..Effects::default() }, inherited: HashMap::new() };
        for (_, event) in timeline.events() {
            match event {
                HistoryEvent::KeysInherited { precedents } if precedents.is_empty() => {
                    reader.inherited.clear()
                }
                HistoryEvent::KeysInherited { precedents } => {
                    for known_by in precedents.iter().filter_map(Precedent::standing) {
                        *reader.inherited.entry(known_by).or_default() += 1;
                    }
                }
                _ => {}
            }
        }
        for call in calls.iter() {
            if call.completed_at.is_some() || calls.is_undone(call) {
                reader.take_inherited(call);
            }
            let Effects { standing, unconfirmed, compensated, .. } = &mut reader.effects;
            let list = match (call.compensation(), call.has_changed_something()) {
                (Some(_), true) => compensated,
                (None, true) if !calls.is_undone(call) => standing,
                (None, false) if !calls.is_undone(call) && call.is_unconfirmed() => unconfirmed,
                _ => continue,
            };
            list.extend(StepRef::of(instance, call.event));
        }
        reader
    }

    /// Whether an earlier attempt may have a step to add.
    pub fn wants_earlier(&self) -> bool {
        self.inherited.values().any(|&left| left > 0)
    }

    /// Adds what still stands of the attempt before the last one read.
    pub fn read_earlier(&mut self, instance: &InstanceId, history: &[HistoryEvent]) {
        let (calls, mut standing) = (Calls::new(&Timeline::new(history)), Vec::new());
        for call in calls.iter().filter(|call| call.compensation().is_none() && !calls.is_undone(call)) {
            let Some(step) = StepRef::of(instance, call.event) else { continue };
            if call.has_changed_something() && self.take_inherited(call) {
                standing.push(step);
            } else if call.is_unconfirmed()
                && self.is_inherited(call)
                && !self.effects.unconfirmed.contains(&step)
            {
                self.effects.unconfirmed.push(step);
            }
        }
        self.effects.standing.splice(..0, standing);
    }

    /// The effects of all that was read.
    pub fn finish(self) -> Effects {
        self.effects
    }

    fn is_inherited(&self, call: &Call<'_>) -> bool {
        fingerprint(call.event)
            .and_then(|known_by| self.inherited.get(&known_by))
            .is_some_and(|&left| left > 0)
    }

    fn take_inherited(&mut self, call: &Call<'_>) -> bool {
        if self.inherited.is_empty() {
            return false;
        }
        let left = fingerprint(call.event).and_then(|known_by| self.inherited.get_mut(&known_by));
        left.filter(|left| **left > 0).map(|left| *left -= 1).is_some()
    }
}
