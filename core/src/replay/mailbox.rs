//! Matches events to waits. Each event goes to one wait, the oldest, and early events are kept.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::CellId;
use crate::UnreadEvent;

/// An event, and its place in the order of arrival.
#[derive(Debug)]
pub(crate) struct Letter {
    arrival: u64,
    pub(crate) event: UnreadEvent,
}

#[derive(Default)]
pub(super) struct Mailbox {
    /// By name in lower case. A name has unread events or waits, never both.
    names: HashMap<String, Slot>,
    arrivals: u64,
}

#[derive(Default)]
struct Slot {
    unread: BTreeMap<u64, UnreadEvent>,
    waits: BTreeSet<CellId>,
}

impl Mailbox {
    pub(super) fn stamp(&mut self, event: UnreadEvent) -> Letter {
        self.arrivals += 1;
        Letter { arrival: self.arrivals, event }
    }

    /// Returns the wait that the letter satisfies, or keeps the letter.
    pub(super) fn offer(&mut self, letter: Letter) -> Option<(CellId, Letter)> {
        let slot = self.slot(&letter.event.name);
        let Some(wait) = slot.waits.pop_first() else {
            slot.unread.insert(letter.arrival, letter.event);
            return None;
        };
        Some((wait, letter))
    }

    /// Returns the oldest letter with this name, or keeps the wait.
    pub(super) fn wait(&mut self, name: &str, cell: CellId) -> Option<Letter> {
        let slot = self.slot(name);
        let letter = slot.unread.pop_first().map(|(arrival, event)| Letter { arrival, event });
        if letter.is_none() {
            slot.waits.insert(cell);
        }
        letter
    }

    pub(super) fn withdraw(&mut self, name: &str, cell: CellId) {
        self.slot(name).waits.remove(&cell);
    }

    /// Every unread event, in the order of arrival.
    pub(super) fn drain(&mut self) -> Vec<UnreadEvent> {
        let unread: BTreeMap<_, _> = self.names.drain().flat_map(|(_, slot)| slot.unread).collect();
        unread.into_values().collect()
    }

    fn slot(&mut self, name: &str) -> &mut Slot {
        self.names.entry(name.to_lowercase()).or_default()
    }
}
