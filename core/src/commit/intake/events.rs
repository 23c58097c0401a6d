//! Decides which events a turn takes in, from the inbox or from the backlog, and which go on waiting.

use std::collections::HashSet;

use super::{Extent, Intake, Item, Kind, MOST_PART_BYTES};
use crate::{
    HistoryEvent,
    backend::Key,
    commit::{
        Owner,
        events::{Window, lookup_name, removal},
        plan::Room,
    },
    format::{Content, Message, Record},
    replay::MailboxView,
    store::Fault,
};

/// How many events of one name a turn takes from the backlog, beyond those that have a wait. Continue-as-new copies
/// those that it has not read.
const READ_AHEAD: usize = 32;
/// How many reads of the inbox in a row may find nothing but events for the backlog.
const MOST_ROUNDS: usize = 256;

/// Where in the inbox an item comes from.
#[derive(Clone, Copy, Debug)]
pub(super) struct Source {
    key: Key,
    /// The group of its parts, if it is large.
    parts: Option<i64>,
    /// How many of the intake's notes come from the items before it.
    notes_before: usize,
}

impl Source {
    pub(super) fn of(key: Key, content: &Content, notes_before: usize) -> Self {
        let parts = if let Content::Parts(group) = content { Some(*group) } else { None };
        Self { key, parts, notes_before }
    }
}

impl Intake {
    /// Like [`read`](Self::read), for Rust code that has this mailbox. Events that it is not ready for go to the
    /// backlog, and those in the backlog that it waits for come before anything in the inbox.
    pub async fn read_for(owner: &mut Owner, results: usize, mailbox: MailboxView) -> Result<Self, Fault> {
        let awaited = Self::from_backlog(owner, results, &mailbox).await?;
        if !awaited.is_empty() {
            return Ok(Self { items: awaited, ..Self::new(&owner.record) });
        }
        let mut rounds = 0;
        loop {
            let mut intake = Self::read(owner, results).await?;
            let has_queued = intake.queue_surplus(owner, &mailbox).await?;
            rounds += 1;
            if !(has_queued && intake.items.is_empty() && results == 0 && rounds < MOST_ROUNDS) {
                return Ok(Self { has_backlog: owner.record.events.backlog.is_some(), ..intake });
            }
        }
    }

    async fn from_backlog(
        owner: &mut Owner,
        results: usize,
        mailbox: &MailboxView,
    ) -> Result<Vec<Item>, Fault> {
        if owner.record.events.backlog.is_none() {
            return Ok(Vec::new());
        }
        let (mut room, mut window) = (Room::new(owner.store.limits()), Window::of(mailbox));
        room.items = Self::capacity(owner.store.limits()) - results;
        let (awaited, mut items, mut bytes) = (mailbox.awaited(), Vec::new(), 0);
        owner.forget_names_but(&awaited);
        for name in &awaited {
            if room.items == 0 || bytes >= MOST_PART_BYTES {
                break;
            }
            let limit = (mailbox.slot(name).0 + READ_AHEAD).min(room.items);
            for page in owner.queued(name, limit).await? {
                let content = Message::decode(&page.body)?.content;
                let removal = removal(page.key, &content);
                if bytes >= MOST_PART_BYTES || !room.admit(&removal) {
                    break;
                }
                let event = owner.open_event(content).await?;
                if event.as_ref().is_some_and(|event| !window.admit(&event.name, &event.data)) {
                    break;
                }
                bytes += event.as_ref().and_then(|event| event.data.text()).map_or(0, str::len);
                let item = Item { event: event.map(Into::into), removal, kind: Kind::Event, source: None };
                items.push((page.key.index, item));
            }
        }
        items.sort_by_key(|(number, _)| *number);
        Ok(items.into_iter().map(|(_, item)| item).collect())
    }

    /// Moves to the backlog the events that the history has no room for. Returns whether there were any.
    async fn queue_surplus(&mut self, owner: &mut Owner, mailbox: &MailboxView) -> Result<bool, Fault> {
        let (mut window, mut behind, mut surplus) = (Window::of(mailbox), HashSet::new(), Vec::new());
        let mut has_admitted = false;
        for item in std::mem::take(&mut self.items) {
            let (
                Some(event @ HistoryEvent::EventRaised { name, data, .. }),
                Some(Source { key, parts, notes_before }),
            ) = (&item.event, item.source)
            else {
                self.items.push(item);
                continue;
            };
            let queue = lookup_name(name);
            let is_behind = behind.contains(&queue) || !owner.queued(&queue, 1).await?.is_empty();
            if !is_behind && window.admit(name, data) {
                has_admitted = true;
                self.items.push(item);
            } else if !is_behind && has_admitted && surplus.is_empty() {
                // The code may read what it has been given, and so make room by the next turn.
                self.notes.truncate(notes_before);
                break;
            } else {
                let content = parts.map_or_else(|| Content::Inline(event.clone()), Content::Parts);
                behind.insert(queue.clone());
                surplus.push((queue, key, content));
            }
        }
        let has_queued = !surplus.is_empty();
        owner.queue(surplus).await.map(|()| has_queued)
    }

    /// Leaves an SDK's turn with only events or with none, and its first turn with none. What the code does in
    /// that turn then shows whether it read an event, and one that comes too late for it stays in the inbox.
    pub(in crate::commit) fn separate_events(&mut self, record: &Record) {
        if self.items.iter().any(|item| item.kind == Kind::Cancel) {
            return;
        }
        // Those that it begins with are in doubt anyway, unless its code passes on all that it has not read.
        let is_first_turn = record.fresh && record.events.unread.is_none();
        let takes_events = !is_first_turn && self.items.first().is_some_and(|item| item.kind == Kind::Event);
        let count = self.items.iter().take_while(|item| (item.kind == Kind::Event) == takes_events).count();
        if let Some(source) = self.items.get(count).and_then(|item| item.source) {
            self.notes.truncate(source.notes_before);
        }
        self.items.truncate(count);
        self.extent = Extent::default();
        self.items.iter().filter_map(|item| item.source).for_each(|source| self.extent.add(source.key));
    }
}
