//! Commits a turn, and begins the next execution after continue-as-new.

use std::{collections::BTreeMap, time::Duration};

use super::{Owner, dispatch::Outbox, parcel::page_bytes, plan::Room};
use crate::{
    HistoryEvent, Payload, Status, Timestamp, UnreadEvent,
    backend::{Key, Op, TaskStart},
    format::{Chore, Ending, Record, Sweep, keys},
    history::{HistoryReader, Log, Position, Span},
    store::Fault,
    watch::{Closing, Lapse},
};

/// At least this many earlier executions are kept. Older ones are swept, this many at a time.
const KEPT_EXECUTIONS: u32 = 50;
/// At least this long, a client's event that is sent again is known to be a repeat.
pub(super) const KEPT_RECEIPTS: Duration = Duration::from_secs(3600);

/// A turn that has run and is not yet committed.
#[derive(Debug)]
pub struct Turn {
    pub(super) at: Timestamp,
    pub(super) events: Vec<HistoryEvent>,
    /// The removal of what it took in. It fits in one write.
    pub(super) removals: Vec<Op>,
    pub(super) custom_status: Option<Payload>,
    pub(super) tags: BTreeMap<String, String>,
    pub(super) has_locals: bool,
    /// The steps that it ends.
    pub(super) lapses: Vec<Lapse>,
}

impl Turn {
    /// What it adds to the history.
    pub fn events(&self) -> &[HistoryEvent] {
        &self.events
    }

    /// How many bytes that is.
    pub fn bytes(&self) -> u64 {
        self.events.iter().map(Log::size_of).sum()
    }

    /// Whether it ends its execution.
    pub fn is_closing(&self) -> bool {
        use HistoryEvent::{Completed, ContinuedAsNew, Failed, Terminated};
        matches!(
            self.events.last(),
            Some(Completed { .. } | Failed { .. } | Terminated { .. } | ContinuedAsNew { .. })
        )
    }

    /// Whether it neither took anything in nor did anything.
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.removals.is_empty()
    }
}

/// A turn that is certain to complete.
#[derive(Debug)]
pub struct Committed {
    /// The steps whose activities are now leased to the committer, under the instance's token.
    pub handed: Vec<u32>,
}

impl Owner {
    /// Stages and commits a turn. Call [`settle`](Self::settle) next, to dispatch what did not fit.
    ///
    /// `offers` are the steps, in order, whose activities the caller has room to run.
    pub async fn commit(&mut self, turn: Turn, offers: &[u32], keep: bool) -> Result<Committed, Fault> {
        let Turn { at, mut events, removals, custom_status, tags, has_locals, lapses } = turn;
        let mut next = Record { fresh: false, stall: None, tags, is_due: has_locals, ..self.next_record(at) };
        if let Some(status) = custom_status {
            next.custom_status = status;
        }
        next.note_events(&events);
        next.note_locks(&events);
        if let (Some(HistoryEvent::Failed { failure }), Some(policy)) =
            (events.last(), &next.terms.fields().retry)
            && let Some(pause) = policy.delay(next.terms.attempt(), failure, at.since(next.created_at))
            && !next.is_cancelling
        {
            events.push(HistoryEvent::Retrying { start_at: at + pause });
        }
        let handed = self.append(next, events, removals, offers, keep).await?;
        lapses.iter().for_each(|lapse| lapse.report(&self.id, &self.record));
        Ok(Committed { handed })
    }

    pub(super) async fn append(
        &mut self,
        mut next: Record,
        events: Vec<HistoryEvent>,
        removals: Vec<Op>,
        offers: &[u32],
        keep: bool,
    ) -> Result<Vec<u32>, Fault> {
        let turn = next.log.end();
        next.review_unreadable_input(&events);
        let (pages, spans) = self.paginate(&mut next, &events);
        let status = match events.last() {
            Some(HistoryEvent::Completed { .. }) => Some(Status::Completed),
            Some(HistoryEvent::Failed { failure } | HistoryEvent::Aborted { failure, .. }) => {
                Some(if next.is_cancelling && failure.is_cancellation() {
                    Status::Cancelled
                } else {
                    Status::Failed
                })
            }
            Some(HistoryEvent::Terminated { .. }) => Some(Status::Terminated),
            _ => None,
        };
        if let (Some(status), Some(last)) = (status, spans.last()) {
            next.ending = Some(Ending { status, at: next.updated_at, event: last.at });
            (next.chores, next.is_due, next.lock) = (next.last_chores(), false, None);
        } else if events.last().is_some_and(HistoryEvent::hands_over) {
            next.chores.extend(next.lock.take().map(Chore::Release));
        }
        let closing = Closing::of(&events);
        let outbox = Outbox::new(&self.sender(&next), turn, spans.into_iter().zip(events).collect());
        let own = self.stage(pages, removals).await?;
        let handed = self.send(next, own, outbox, offers, keep).await?;
        if let Some(closing) = closing {
            closing.report(&self.id, &self.record);
        }
        Ok(handed)
    }

    pub(super) fn paginate(&self, record: &mut Record, events: &[HistoryEvent]) -> (Vec<Op>, Vec<Span>) {
        let appended = record.log.append(events, page_bytes(self.store.limits()));
        let put = |(page, bytes)| Op::PutPage(keys::history(record.execution, page), bytes);
        (appended.pages.into_iter().map(put).collect(), appended.spans)
    }

    /// Returns the ops for the commit: `ops`, and the pages too if they fit. If not, it writes them first.
    pub(super) async fn stage(&mut self, pages: Vec<Op>, mut ops: Vec<Op>) -> Result<Vec<Op>, Fault> {
        if Room::new(self.store.limits()).admit(pages.iter().chain(&ops)) {
            ops.extend(pages);
        } else {
            self.write_all(None, pages, true).await?;
        }
        Ok(ops)
    }

    /// Replaces an execution that has handed over, and whose effects are all sent, by the next.
    pub(super) async fn roll_over(&mut self, event: Position, keep: bool) -> Result<(), Fault> {
        let old = &self.record;
        let read = |at| HistoryReader::new(&self.store, &self.id, old.execution, &old.log, at).one();
        let lacks = |what| Err(Fault::Unreadable(format!("the history of {:?} lacks its {what}", self.id)));
        let (input, unread, version, start_at) = match read(event).await? {
            HistoryEvent::ContinuedAsNew { input, unread, version } => (input, unread, version, None),
            HistoryEvent::Retrying { start_at } => match read(Position::default()).await? {
                HistoryEvent::Started { input, .. } => (input, Vec::new(), None, Some(start_at)),
                _ => return lacks("start"),
            },
            _ => return lacks("continue-as-new"),
        };
        let mut scheduled = None;
        if old.is_scheduled
            && let HistoryEvent::Started { scheduled: told, .. } = read(Position::default()).await?
        {
            scheduled = told;
        }
        let number = old.execution.number().saturating_add(1);
        if number > keys::MOST_EXECUTIONS {
            return Err(Fault::Unreadable(format!("{:?} has used all its {number} executions", self.id)));
        }
        let (execution, log) = (old.execution.numbered(number), Log::default());
        let mut next = Record {
            execution,
            log,
            fresh: true,
            duty: None,
            stall: None,
            start_at,
            version: version.or_else(|| old.version.clone()),
            terms: old
                .terms
                .clone()
                .at_attempt(old.terms.attempt().saturating_add(start_at.is_some().into())),
            undone: Vec::new(),
            began_at: Some(old.updated_at),
            rewound_at: None,
            is_guest: false,
            // Its time stays that of the last turn, and so carries the clock over to the next execution.
            ..old.clone()
        };
        let Record { updated_at: at, name, version, parent, terms, tags, .. } = next.clone();
        let started =
            HistoryEvent::Started { at, name, version, input, parent, terms, tags, seed: None, scheduled };
        let raised =
            unread.into_iter().map(|UnreadEvent { name, data }| HistoryEvent::EventRaised { name, data });
        let cancel = next.is_cancelling.then_some(HistoryEvent::CancelRequested {});
        let events: Vec<_> = [started].into_iter().chain(raised).chain(cancel).collect();

        let (mut pages, _) = self.paginate(&mut next, &events);
        if !old.log.tail.is_empty() {
            pages.push(Op::PutPage(keys::history(old.execution, old.log.pages), old.log.tail.clone().into()));
        }
        let ops = self.stage(pages, sweeps_before(&next)).await?;
        self.write(Some(next), ops, keep).await
    }
}

impl Record {
    /// The number of the oldest execution whose history is not swept.
    pub fn oldest_kept_execution(&self) -> u32 {
        (self.execution.number() / KEPT_EXECUTIONS).saturating_sub(1) * KEPT_EXECUTIONS
    }
}

/// What keeps an instance that continues for ever from growing for ever.
fn sweeps_before(next: &Record) -> Vec<Op> {
    let number = next.execution.number();
    if !number.is_multiple_of(KEPT_EXECUTIONS) || number == KEPT_EXECUTIONS {
        return Vec::new();
    }
    let (oldest, newest) =
        (next.execution.numbered(0), next.execution.numbered(number - KEPT_EXECUTIONS - 1));
    let mut histories = Sweep::new((keys::history(oldest, 0), keys::history(newest, u32::MAX)));
    histories.spares_activities = true;
    let receipts = Sweep::new((Key::MIN, keys::receipt(next.updated_at - KEPT_RECEIPTS, 0)));
    vec![histories.task(TaskStart::At(0)), receipts.task(TaskStart::At(0))]
}
