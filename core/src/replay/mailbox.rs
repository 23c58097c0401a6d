//! Matches events to waits. Each event goes to one wait, the oldest, and early events are kept.
//!
//! An event whose data the wait cannot read is set aside, and the wait stays open. A marker records that, so a
//! replay sets the same events aside whatever the code's types have become.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    panic::catch_unwind,
    sync::Arc,
};

use super::{CellId, Shared, State};
use crate::{HistoryEvent, Invalid, Payload, UnreadEvent};

/// The most stretches of unread events that a record lists. Only a history of the first format can have more.
const MOST_STRETCHES: usize = 4096;

/// An event, and its place in the order of arrival.
#[derive(Debug)]
pub(crate) struct Letter {
    arrival: u64,
    /// How many waits have been given it, and were dropped before they read it.
    returns: u32,
    pub(crate) event: UnreadEvent,
}

/// Which events a wait takes.
#[derive(Clone)]
pub(crate) struct Wait {
    pub(crate) name: String,
    /// Whether the letter case of the name matters.
    pub(crate) is_exact: bool,
    /// Fails for data that is not of the wait's type.
    pub(crate) check: fn(&Payload) -> Result<(), Invalid>,
}

/// An amount of events.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) events: usize,
    pub(crate) bytes: usize,
}

#[derive(Default)]
pub(super) struct Mailbox {
    /// By name in lower case. No slot is empty.
    slots: HashMap<String, Slot>,
    arrivals: u64,
    /// The events in the slots, and those that a wait holds and the code has yet to read.
    unread: BTreeSet<u64>,
    /// Of all the slots.
    load: Load,
}

#[derive(Default)]
struct Slot {
    letters: BTreeMap<u64, Letter>,
    waits: BTreeMap<CellId, Wait>,
    load: Load,
}

/// A view of a machine's mailbox, for deciding which events its next turn takes in.
pub struct MailboxView(pub(super) Arc<Shared>);

impl Load {
    pub(crate) fn of(name: &str, data: &Payload) -> Self {
        Self { events: 1, bytes: name.len() + data.text().map_or(0, str::len) }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self { events: self.events + other.events, bytes: self.bytes + other.bytes }
    }

    fn minus(self, other: Self) -> Self {
        Self { events: self.events - other.events, bytes: self.bytes - other.bytes }
    }

    pub(crate) fn is_within(self, limit: Self) -> bool {
        self.events <= limit.events && self.bytes <= limit.bytes
    }
}

impl Wait {
    fn takes(&self, letter: &Letter) -> bool {
        !self.is_exact || self.name == letter.event.name
    }
}

impl Mailbox {
    pub(super) fn stamp(&mut self, event: UnreadEvent) -> Letter {
        self.arrivals += 1;
        self.unread.insert(self.arrivals);
        Letter { arrival: self.arrivals, returns: 0, event }
    }

    pub(super) fn mark_read(&mut self, letter: &Letter) {
        self.unread.remove(&letter.arrival);
    }

    pub(super) fn withdraw(&mut self, name: &str, cell: CellId) {
        let key = name.to_lowercase();
        if let Some(slot) = self.slots.get_mut(&key) {
            slot.waits.remove(&cell);
            self.remove_if_empty(&key);
        }
    }

    /// Every unread event, in the order of arrival.
    pub(super) fn drain(&mut self) -> Vec<UnreadEvent> {
        let letters: BTreeMap<_, _> = self.slots.drain().flat_map(|(_, slot)| slot.letters).collect();
        (self.unread, self.load) = Default::default();
        letters.into_values().map(|letter| letter.event).collect()
    }

    fn keep(&mut self, key: String, letter: Letter) {
        let (slot, load) =
            (self.slots.entry(key).or_default(), Load::of(&letter.event.name, &letter.event.data));
        (slot.load, self.load) = (slot.load.plus(load), self.load.plus(load));
        slot.letters.insert(letter.arrival, letter);
    }

    fn take(&mut self, key: &str, arrival: u64) -> Option<Letter> {
        let slot = self.slots.get_mut(key)?;
        let letter = slot.letters.remove(&arrival)?;
        let load = Load::of(&letter.event.name, &letter.event.data);
        (slot.load, self.load) = (slot.load.minus(load), self.load.minus(load));
        self.remove_if_empty(key);
        Some(letter)
    }

    fn remove_if_empty(&mut self, key: &str) {
        if self.slots.get(key).is_some_and(|slot| slot.letters.is_empty() && slot.waits.is_empty()) {
            self.slots.remove(key);
        }
    }
}

impl State {
    /// Returns the wait that the letter satisfies. Otherwise the letter is kept, or set aside.
    pub(super) fn find_wait(&mut self, letter: Letter) -> Option<(CellId, Letter)> {
        let key = letter.event.name.to_lowercase();
        let waits = || self.mailbox.slots.get(&key).into_iter().flat_map(|slot| &slot.waits);
        let found = |(cell, wait): (&CellId, &Wait)| (*cell, wait.check);
        let (oldest, exact) =
            (waits().next().map(found), waits().find(|(_, it)| it.takes(&letter)).map(found));
        let differs = oldest.map(|(cell, _)| cell) != exact.map(|(cell, _)| cell);
        let Some((cell, check)) = (if differs && self.follows_current_rules() { exact } else { oldest })
        else {
            self.mailbox.keep(key, letter);
            return None;
        };
        Some((cell, self.unless_malformed(letter, check)?))
    }

    /// Returns the oldest letter that satisfies the wait, or keeps the wait.
    pub(super) fn find_letter(&mut self, wait: Wait, cell: CellId) -> Option<Letter> {
        let key = wait.name.to_lowercase();
        loop {
            let letters = || self.mailbox.slots.get(&key).into_iter().flat_map(|slot| slot.letters.values());
            let oldest = letters().next().map(|letter| letter.arrival);
            let exact = letters().find(|letter| wait.takes(letter)).map(|letter| letter.arrival);
            let arrival = if oldest != exact && self.follows_current_rules() { exact } else { oldest };
            let Some(letter) = arrival.and_then(|arrival| self.mailbox.take(&key, arrival)) else {
                self.mailbox.slots.entry(key).or_default().waits.insert(cell, wait);
                return None;
            };
            if let Some(letter) = self.unless_malformed(letter, wait.check) {
                return Some(letter);
            }
        }
    }

    /// A wait that held the letter has been dropped.
    pub(super) fn return_letter(&mut self, letter: Letter) {
        self.offer(Letter { returns: letter.returns.saturating_add(1), ..letter });
    }

    fn unless_malformed(
        &mut self,
        letter: Letter,
        check: fn(&Payload) -> Result<(), Invalid>,
    ) -> Option<Letter> {
        let Letter { arrival, returns, event } = &letter;
        if self.replaying {
            let is_it = |marker: &HistoryEvent| matches!(marker, HistoryEvent::EventSetAside { arrival: a, returns: r, .. } if (a, r) == (arrival, returns));
            let Some(at) = self.markers.recorded.iter().position(is_it) else { return Some(letter) };
            self.markers.recorded.remove(at);
        } else {
            // A type that panics as it is read does so again in the code, where that stalls the instance.
            let Ok(Err(invalid)) = catch_unwind(|| check(&event.data)) else { return Some(letter) };
            self.act(HistoryEvent::EventSetAside {
                name: event.name.clone(),
                data: event.data.clone(),
                reason: crate::failure::shorten(invalid.to_string(), crate::limits::FAILURE_BYTES),
                arrival: *arrival,
                returns: *returns,
            });
        }
        self.mailbox.mark_read(&letter);
        None
    }
}

impl MailboxView {
    /// How many waits are open for this name, which is in lower case, and what is kept under it.
    pub(crate) fn slot(&self, key: &str) -> (usize, Load) {
        self.0
            .state
            .lock()
            .mailbox
            .slots
            .get(key)
            .map(|slot| (slot.waits.len(), slot.load))
            .unwrap_or_default()
    }

    /// What is kept under all names.
    pub(crate) fn load(&self) -> Load {
        self.0.state.lock().mailbox.load
    }

    /// The names that have an open wait, in lower case.
    pub(crate) fn awaited(&self) -> BTreeSet<String> {
        let state = self.0.state.lock();
        state
            .mailbox
            .slots
            .iter()
            .filter(|(_, slot)| !slot.waits.is_empty())
            .map(|(key, _)| key.clone())
            .collect()
    }

    /// The arrival numbers of the events that the code has not read.
    pub(crate) fn unread(&self) -> Vec<Range<u64>> {
        let mut stretches = Vec::<Range<u64>>::new();
        for &arrival in &self.0.state.lock().mailbox.unread {
            match stretches.last_mut() {
                Some(last) if last.end == arrival => last.end += 1,
                _ => stretches.push(arrival..arrival + 1),
            }
        }
        stretches.truncate(MOST_STRETCHES);
        stretches
    }
}
