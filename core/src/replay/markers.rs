//! Values that the code finds out once, and is told on every replay: side effects and patches.
//!
//! They take no step number and need no await, so adding a patch moves nothing in an older history.

use std::collections::{HashMap, VecDeque};

use super::{
    State, Stuck,
    mismatch::{changed_code, unexpected},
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

    /// Checks that the code has asked for every value. A patch that it no longer asks about is no fault.
    pub(super) fn check_used(&mut self) -> Result<(), Stuck> {
        match self.recorded.drain(..).find(|marker| {
            !matches!(marker, HistoryEvent::Patched { .. } | HistoryEvent::RulesAdopted { .. })
        }) {
            Some(unused) => Err(changed_code(Some(&unused), None)),
            None => Ok(()),
        }
    }
}

impl State {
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
    pub(crate) fn change_version(&mut self, change: &str, oldest: u32, newest: u32) -> u32 {
        let version = match self.markers.versions.get(change) {
            Some(&version) => version,
            None if self.replaying => {
                match self
                    .markers
                    .take(|marker| matches!(marker, HistoryEvent::Patched { name, .. } if name == change))
                {
                    Some(HistoryEvent::Patched { version, .. }) => version,
                    _ => 0,
                }
            }
            None => {
                self.act(HistoryEvent::Patched { name: change.to_owned(), version: newest });
                newest
            }
        };
        self.markers.versions.insert(change.to_owned(), version);
        if !(oldest..=newest).contains(&version) {
            self.stuck.get_or_insert(Stuck::differs(
                format!("version {version} of the change {change:?}"),
                format!("versions {oldest} to {newest}"),
                Some(&HistoryEvent::Patched { name: change.to_owned(), version }),
            ));
        }
        version
    }
}
