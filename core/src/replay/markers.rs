//! Values that the code finds out once, and is told on every replay: side effects and patches.
//!
//! They take no step number and need no await, so adding a patch moves nothing in an older history.

use std::collections::{HashMap, VecDeque};

use super::{
    State, Stuck,
    mismatch::{changed_code, lacks_patch, unexpected},
};
use crate::{HistoryEvent, Payload};

#[derive(Default)]
pub(super) struct Markers {
    /// Those that the history has for the run of the code that is being replayed.
    pub(super) recorded: VecDeque<HistoryEvent>,
    /// For each mutable side effect, how often it has been called, and its value.
    values: HashMap<String, (u64, Option<Payload>)>,
    versions: HashMap<String, u32>,
}

impl Markers {
    fn take(&mut self, is_it: impl Fn(&HistoryEvent) -> bool) -> Option<HistoryEvent> {
        self.recorded.iter().position(is_it).and_then(|at| self.recorded.remove(at))
    }

    /// Checks that the code has asked for every value, and for every patch that is required.
    pub(super) fn check_used(&mut self) -> Result<(), Stuck> {
        self.recorded.drain(..).try_for_each(|marker| match &marker {
            HistoryEvent::Patched { name, version, required: true } => {
                Err(lacks_patch(&marker, name, *version))
            }
            HistoryEvent::Patched { .. } | HistoryEvent::RulesAdopted { .. } => Ok(()),
            unused => Err(changed_code(Some(unused), None)),
        })
    }
}

/// Where a change is in its life.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Patch {
    /// Code that lacks it would take the old path, and so must stall.
    Active,
    /// Only the new path is left, so later code need not ask.
    Retired,
}

impl State {
    /// Stalls the instance on a stored value that the code's type does not fit, and returns true. Format 1 gave
    /// the code a failure instead, which it may have caught, so a replay of such a turn returns false.
    pub(crate) fn stall_on_unreadable(&mut self, problem: impl std::fmt::Display) -> bool {
        let stalls = !self.may_replay_format_1();
        if stalls {
            self.stuck.get_or_insert_with(|| Stuck::unreadable(problem));
        }
        stalls
    }

    /// The recorded value of the next side effect. If there is none, the machine is stuck.
    pub(crate) fn recall_side_effect(&mut self) -> Option<Payload> {
        let found = self.markers.take(|marker| matches!(marker, HistoryEvent::SideEffect { .. }));
        let Some(HistoryEvent::SideEffect { value }) = found else {
            self.stuck.get_or_insert_with(|| unexpected("a side effect"));
            return None;
        };
        Some(value)
    }

    /// The value that this call of a mutable side effect had. If there is none, the machine is stuck.
    pub(crate) fn recall_value(&mut self, name: &str) -> Option<Payload> {
        let count = self.markers.values.get(name).map_or(0, |(calls, _)| *calls) + 1;
        let change = self.markers.take(
            |marker| matches!(marker, HistoryEvent::ValueChanged { key, call, .. } if key == name && *call == count),
        );
        let (calls, current) = self.markers.values.entry(name.to_owned()).or_default();
        *calls = count;
        if let Some(HistoryEvent::ValueChanged { value, .. }) = change {
            *current = Some(value);
        }
        if current.is_none() {
            self.stuck.get_or_insert_with(|| unexpected(&format!("the mutable side effect {name:?}")));
        }
        current.clone()
    }

    /// Counts a call of a mutable side effect. Returns its last value, which `change_value` may then replace.
    pub(crate) fn count_value(&mut self, name: &str) -> Option<Payload> {
        let (calls, current) = self.markers.values.entry(name.to_owned()).or_default();
        *calls += 1;
        current.clone()
    }

    pub(crate) fn change_value(&mut self, name: &str, value: Payload) {
        let (call, current) = self.markers.values.entry(name.to_owned()).or_default();
        *current = Some(value.clone());
        self.actions.push_back(HistoryEvent::ValueChanged { key: name.to_owned(), call: *call, value });
    }

    /// The version of a change that this execution takes. Its first call decides: a new turn takes `newest`,
    /// and a history that came this way without a record of it has 0.
    pub(crate) fn change_version(&mut self, change: &str, oldest: u32, newest: u32, patch: Patch) -> u32 {
        let mut recorded = None;
        let version = match self.markers.versions.get(change) {
            Some(&version) => version,
            None if self.replaying => {
                recorded = self
                    .markers
                    .take(|marker| matches!(marker, HistoryEvent::Patched { name, .. } if name == change));
                if let Some(HistoryEvent::Patched { version, .. }) = recorded { version } else { 0 }
            }
            None => {
                let required = patch == Patch::Active;
                self.act(HistoryEvent::Patched { name: change.to_owned(), version: newest, required });
                newest
            }
        };
        self.markers.versions.insert(change.to_owned(), version);
        if !(oldest..=newest).contains(&version) {
            self.stuck.get_or_insert(Stuck::differs(
                format!("version {version} of the change {change:?}"),
                format!("versions {oldest} to {newest}"),
                recorded.as_ref(),
            ));
        }
        version
    }
}
