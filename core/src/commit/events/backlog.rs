//! The event backlog, where events wait that are far ahead of their instance's code.
//!
//! A history takes in only a window of unread events, so that they can neither fill it nor make continue-as-new
//! costly. The rest move from the inbox to pages, in one queue for each name, until the code waits for that name.

use std::collections::{BTreeSet, HashMap};

use crate::{
    HistoryEvent, UnreadEvent,
    backend::{Entry, Expect, Key, Op, Scan, Section},
    commit::{Owner, Turn, parcel::Parcel, plan::Room},
    format::{Content, Message, Record, keys},
    history::{HistoryReader, Position},
    replay::{Load, MailboxView},
    store::Fault,
};

/// The most unread events of one name that a history takes in.
const NAME_WINDOW: Load = Load { events: 128, bytes: 1 << 20 };
/// The same for all names together.
const WHOLE_WINDOW: Load = Load { events: 1024, bytes: 4 << 20 };
/// The most names that an owner remembers to have no backlog.
const MOST_KNOWN_NAMES: usize = 16_384;

/// The name that an event is queued under.
pub(in crate::commit) fn lookup_name(name: &str) -> String {
    name.to_lowercase()
}

/// Counts events against the window of a history.
#[derive(Default)]
pub(in crate::commit) struct Window<'a> {
    mailbox: Option<&'a MailboxView>,
    /// For each name so far, the waits that are still open and what is unread.
    slots: HashMap<String, (usize, Load)>,
    whole: Load,
}

impl<'a> Window<'a> {
    pub(in crate::commit) fn of(mailbox: &'a MailboxView) -> Self {
        Self { mailbox: Some(mailbox), slots: HashMap::new(), whole: mailbox.load() }
    }

    /// Takes room for an event, if a wait is open for it or it fits.
    pub(in crate::commit) fn admit(&mut self, name: &str, data: &crate::Payload) -> bool {
        let kept = |name: &String| self.mailbox.map(|mailbox| mailbox.slot(name)).unwrap_or_default();
        let ((waits, unread), load) =
            (self.slots.entry(lookup_name(name)).or_insert_with_key(kept), Load::of(name, data));
        if *waits > 0 {
            *waits -= 1;
            return true;
        }
        let fits = unread.plus(load).is_within(NAME_WINDOW) && self.whole.plus(load).is_within(WHOLE_WINDOW);
        if fits {
            (*unread, self.whole) = (unread.plus(load), self.whole.plus(load));
        }
        fits
    }
}

impl Owner {
    /// Whether the code waits, after `turn`, for an event that may be in the backlog.
    pub fn awaits_backlog(&self, turn: &Turn) -> bool {
        self.may_have_awaited(&turn.mailbox.awaited)
    }

    pub(super) fn may_have_awaited(&self, awaited: &BTreeSet<String>) -> bool {
        awaited.iter().any(|name| self.may_have_queued(name))
    }

    fn may_have_queued(&self, name: &str) -> bool {
        self.record.events.backlog.is_some() && !self.names_without_backlog.contains(name)
    }

    /// The first `limit` pages that are queued under `name`.
    pub(in crate::commit) async fn queued(&mut self, name: &str, limit: usize) -> Result<Vec<Entry>, Fault> {
        if !self.may_have_queued(name) {
            return Ok(Vec::new());
        }
        let (first, last) = keys::whole(keys::queued_event(name, 0).group);
        let pages =
            self.store.scan(Section::Pages, Scan::new(self.id.clone(), limit).range(first, last)).await?;
        if pages.is_empty() {
            self.names_without_backlog.insert(name.to_owned());
            let (first, last) = keys::event_backlog();
            let any = Scan::new(self.id.clone(), 1).range(first, last).keys_only();
            if self.store.scan(Section::Pages, any).await?.is_empty() {
                self.forget_backlog().await?;
            }
        }
        Ok(pages)
    }

    /// Keeps what it remembers of names within bounds. Those that are `awaited` are about to be asked for again.
    pub(in crate::commit) fn forget_names_but(&mut self, awaited: &BTreeSet<String>) {
        if self.names_without_backlog.len() > MOST_KNOWN_NAMES {
            self.names_without_backlog.retain(|name| awaited.contains(name));
        }
    }

    pub(super) async fn forget_backlog(&mut self) -> Result<(), Fault> {
        let mut next = self.record.clone();
        next.events.backlog = None;
        self.names_without_backlog.clear();
        self.write(Some(next), Vec::new(), true).await
    }

    /// The event in a message, read from its parts if need be.
    pub(in crate::commit) async fn open_event(&self, content: Content) -> Result<Option<UnreadEvent>, Fault> {
        let event = match content {
            Content::Inline(event) => event,
            Content::Parts(group) => {
                HistoryReader::unbounded(&self.store, &self.id, Key::new(group, 0), Position::default())
                    .one()
                    .await?
            }
            Content::Barrier(_) => return Ok(None),
        };
        Ok(event.into_unread())
    }

    /// Moves events from the inbox to the end of the backlog. Each has its name, its key and its content.
    pub(in crate::commit) async fn queue(
        &mut self,
        events: Vec<(String, Key, Content)>,
    ) -> Result<(), Fault> {
        let mut numbers = self.record.events.backlog.clone().unwrap_or_default();
        let (mut room, mut batch) = (Room::new(self.store.limits()), Vec::new());
        for (name, key, content) in events {
            self.names_without_backlog.remove(&name);
            let mut ops = self.queued_page(keys::queued_event(&name, numbers.end), content).await?;
            ops.push(Op::RemoveMessage(key));
            if !room.admit(&ops) {
                self.write_backlog(numbers.clone(), std::mem::take(&mut batch)).await?;
                room = Room::new(self.store.limits());
                room.admit(&ops);
            }
            batch.extend(ops);
            numbers.end += 1;
        }
        if batch.is_empty() { Ok(()) } else { self.write_backlog(numbers, batch).await }
    }

    async fn write_backlog(&mut self, numbers: std::ops::Range<i64>, ops: Vec<Op>) -> Result<(), Fault> {
        let mut next = self.record.clone();
        next.events.backlog = Some(numbers);
        self.write(Some(next), ops, true).await
    }

    /// Gives those of `unread` that the next execution's history has room for, and puts the rest at the front of
    /// its backlog. A history of the first format can have any number of them.
    pub(in crate::commit) async fn fit_window(
        &mut self,
        next: &mut Record,
        unread: Vec<UnreadEvent>,
    ) -> Result<Vec<UnreadEvent>, Fault> {
        // An SDK does not say what it waits for, so it could never take an event from the backlog.
        if self.record.is_guest {
            return Ok(unread);
        }
        let (mut window, mut full) = (Window::default(), BTreeSet::new());
        let (carried, rest): (Vec<_>, Vec<_>) = unread.into_iter().partition(|event| {
            let name = lookup_name(&event.name);
            let fits = !full.contains(&name) && window.admit(&event.name, &event.data);
            full.extend((!fits).then_some(name));
            fits
        });
        self.names_without_backlog.retain(|name| !full.contains(name));
        let mut pages = Vec::new();
        for event in rest.into_iter().rev() {
            let numbers = next.events.backlog.get_or_insert_default();
            numbers.start -= 1;
            let key = keys::queued_event(&lookup_name(&event.name), numbers.start);
            match self.queued_page(key, Content::Inline(HistoryEvent::from(event))).await? {
                uploaded if uploaded.len() > 1 => self.write(None, uploaded, true).await?,
                page => pages.extend(page),
            }
        }
        self.write_all(None, pages, true).await.map(|()| carried)
    }

    /// The ops that write one page of the backlog. An event that does not fit a page is first cut into parts.
    async fn queued_page(&self, key: Key, content: Content) -> Result<Vec<Op>, Fault> {
        let message = Message::event(self.record.updated_at, content);
        let mut parcel = Parcel::message(&self.store, &self.id, &message);
        if !parcel.upload(&self.store, Expect::Revision(self.revision)).await? {
            return Err(Fault::Lost);
        }
        let as_page = |op| if let Op::Post(body) = op { Op::PutPage(key, body) } else { op };
        Ok(parcel.change.ops.into_iter().map(as_page).collect())
    }
}
