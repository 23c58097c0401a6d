//! Reading a history a page at a time, for Outlast's own server. It is no part of the public API.

#![allow(missing_docs, reason = "the HTTP API describes the fields")]

use std::{fmt, str::FromStr, time::Duration};

use outlast_core::{
    ExecutionId, HistoryEvent, InstanceId, Invalid, Timestamp,
    engine::{Fault, HistoryReader, Position, Record, Store, Undone},
};
use uuid::Uuid;

use crate::{Error, History, Verb, history::kept_execution, list::check_page_size};

/// A page takes no further event once it has this much.
const PAGE_BYTES: usize = 4 << 20;
/// How many events are decoded at once on the way to a page.
const SKIPPED_AT_ONCE: u64 = 4096;

/// Some consecutive events of one execution.
#[derive(Clone, Debug)]
pub struct Excerpt {
    pub execution: u32,
    pub oldest_execution: u32,
    pub current_execution: u32,
    pub total: Option<u64>,
    pub entries: Vec<Entry>,
    pub next: Option<Bookmark>,
    pub end: Option<Bookmark>,
}

/// An event, with what only the events before it can tell.
#[derive(Clone, Debug)]
pub struct Entry {
    pub index: u64,
    pub at: Timestamp,
    pub is_undone: bool,
    pub event: HistoryEvent,
}

/// A place between two events. It converts to and from text.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bookmark {
    execution: ExecutionId,
    position: Position,
    /// That of the event which follows.
    index: u64,
    clock: Timestamp,
}

/// Which part of a history is wanted.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub after: Option<Bookmark>,
    /// No event before this index is.
    pub from: u64,
    pub page_size: usize,
}

/// The time of an event that has its own. Any other has that of the last one before it that does.
pub fn time_of(event: &HistoryEvent) -> Option<Timestamp> {
    match event {
        HistoryEvent::Started { at, .. }
        | HistoryEvent::TurnStarted { at, .. }
        | HistoryEvent::Suspended { at, .. }
        | HistoryEvent::Resumed { at, .. }
        | HistoryEvent::Terminated { at, .. }
        | HistoryEvent::Aborted { at, .. }
        | HistoryEvent::Replaced { at, .. }
        | HistoryEvent::Rewound { at, .. } => Some(*at),
        _ => None,
    }
}

impl History {
    /// Reads one page, and little more of the history than that.
    #[doc(hidden)]
    pub async fn excerpt(self, extent: Extent) -> Result<Excerpt, Error> {
        let Self { client, id, execution } = self;
        let calling = client.clone().intercepted(Verb::History, id.clone().ok(), move |_| async move {
            let (store, id) = (&client.store, &id?);
            check_page_size(extent.page_size)?;
            let read = |record: Record| async move {
                match beginning(id, &record, execution, extent.after) {
                    Ok(place) => read_page(store, id, &record, place, extent).await.map(Ok),
                    Err(error) => Ok(Err(error)),
                }
            };
            client.consistently(id, read).await?.ok_or_else(|| Error::NotFound { id: id.clone() })?
        });
        calling.await
    }
}

fn beginning(
    id: &InstanceId,
    record: &Record,
    number: Option<u32>,
    after: Option<Bookmark>,
) -> Result<Bookmark, Error> {
    let Some(after) = after else {
        return Ok(Bookmark { execution: kept_execution(id, record, number)?, ..Bookmark::default() });
    };
    let problem = if !record.knows(after.execution) {
        "is of another instance, or of one that has been purged since"
    } else if number.is_some_and(|number| number != after.execution.number()) {
        "is of another execution"
    } else {
        return kept_execution(id, record, Some(after.execution.number())).map(|_| after);
    };
    Err(Invalid::malformed("the page token", problem).into())
}

async fn read_page(
    store: &Store,
    id: &InstanceId,
    record: &Record,
    mut place: Bookmark,
    Extent { from, page_size, .. }: Extent,
) -> Result<Excerpt, Fault> {
    if let Some(stall) = record.stall.as_ref().filter(|_| record.log.events == 0) {
        return Err(Fault::Unreadable(stall.reason.clone()));
    }
    let is_current = place.execution == record.execution;
    let reader = if is_current {
        HistoryReader::new(store, id, place.execution, &record.log, Position::default())
    } else {
        HistoryReader::earlier(store, id, place.execution)
    };
    let mut reader = reader.starting_at(place.position);
    let mut page = Excerpt {
        execution: place.execution.number(),
        oldest_execution: record.oldest_kept_execution(),
        current_execution: record.execution.number(),
        total: is_current.then_some(record.log.events),
        entries: Vec::new(),
        next: None,
        end: None,
    };
    let (mut bytes, mut hands_over) = (0, false);
    while !reader.is_finished() {
        // One more than fits tells where the next page begins.
        let skipped = from.saturating_sub(place.index).min(SKIPPED_AT_ONCE) as usize;
        for (position, size, event) in
            reader.next_placed(skipped + page_size + 1 - page.entries.len()).await?
        {
            if page.entries.len() == page_size || bytes >= PAGE_BYTES {
                return Ok(Excerpt { next: Some(Bookmark { position, ..place }), ..page });
            }
            let index = place.index;
            (place.index, place.clock) = (index.saturating_add(1), time_of(&event).unwrap_or(place.clock));
            hands_over = matches!(event, HistoryEvent::ContinuedAsNew { .. } | HistoryEvent::Retrying { .. });
            if index >= from {
                let is_undone = is_current && Undone::covers(&record.undone, index);
                page.entries.push(Entry { index, at: place.clock, is_undone, event });
                bytes += size;
            }
        }
    }
    // Nothing can follow a hand-over.
    page.end = (is_current && !hands_over).then_some(Bookmark { position: record.log.end(), ..place });
    Ok(page)
}

/// A token that is mistyped would point into an event, and so look like damage to the store.
fn checksum(text: &str) -> String {
    format!("{:08x}", Uuid::new_v5(&Uuid::nil(), text.as_bytes()).as_fields().0)
}

impl fmt::Display for Bookmark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clock = self.clock.since(Timestamp::EPOCH);
        let (position, seconds, nanos) = (self.position.bits(), clock.as_secs(), clock.subsec_nanos());
        let text = format!("{}-{position:x}-{:x}-{seconds:x}-{nanos:x}", self.execution, self.index);
        write!(f, "{text}-{}", checksum(&text))
    }
}

impl FromStr for Bookmark {
    type Err = Invalid;

    fn from_str(token: &str) -> Result<Self, Invalid> {
        let parse = || {
            let (text, _) = token.rsplit_once('-').filter(|(text, sum)| checksum(text) == *sum)?;
            let (execution, rest) = text.split_once('-')?;
            let execution = u128::from_str_radix(execution, 16).ok()?;
            let mut numbers = rest.split('-').map(|number| u64::from_str_radix(number, 16).ok());
            Some(Self {
                execution: ExecutionId::first(execution).numbered(execution as u32),
                position: Position::from_bits(numbers.next()??),
                index: numbers.next()??,
                clock: Timestamp::EPOCH
                    + Duration::from_secs(numbers.next()??)
                    + Duration::from_nanos(numbers.next()??),
            })
        };
        parse().ok_or_else(|| Invalid::malformed("the page token", "did not come from a history"))
    }
}
