//! Commits a turn, and begins the next execution after continue-as-new.

use std::time::Duration;

use super::{Owner, dispatch::Outbox, parcel::page_bytes, plan::Room};
use crate::{
    HistoryEvent, Payload, Status, Timestamp, UnreadEvent,
    backend::{Key, Op, TaskStart},
    format::{Ending, Record, Sweep, keys},
    history::{HistoryReader, Log, Position, Span},
    store::Fault,
};

/// At least this many earlier executions are kept. Older ones are swept, this many at a time.
const KEPT_EXECUTIONS: u32 = 50;
/// At least this long, a client's event that is sent again is known to be a repeat.
const KEPT_RECEIPTS: Duration = Duration::from_secs(3600);

/// A turn that has run and is not yet committed.
#[derive(Debug)]
pub struct Turn {
    pub(super) at: Timestamp,
    pub(super) events: Vec<HistoryEvent>,
    /// The removal of what it took in. It fits in one write.
    pub(super) removals: Vec<Op>,
    pub(super) custom_status: Option<Payload>,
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
        let mut next = Record { fresh: false, stall: None, ..self.next_record(turn.at) };
        if let Some(status) = turn.custom_status {
            next.custom_status = status;
        }
        Ok(Committed { handed: self.append(next, turn.events, turn.removals, offers, keep).await? })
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
        let (pages, spans) = self.paginate(&mut next, &events);
        let status = match events.last() {
            Some(HistoryEvent::Completed { .. }) => Some(Status::Completed),
            Some(HistoryEvent::Failed { .. }) => Some(Status::Failed),
            Some(HistoryEvent::Terminated { .. }) => Some(Status::Terminated),
            _ => None,
        };
        if let (Some(status), Some(last)) = (status, spans.last()) {
            next.ending = Some(Ending { status, at: next.updated_at, event: last.at });
        }
        let outbox = Outbox::new(&self.sender(&next), turn, spans.into_iter().zip(events).collect());
        let own = self.stage(pages, removals).await?;
        self.send(next, own, outbox, offers, keep).await
    }

    fn paginate(&self, record: &mut Record, events: &[HistoryEvent]) -> (Vec<Op>, Vec<Span>) {
        let appended = record.log.append(events, page_bytes(self.store.limits()));
        let put = |(page, bytes)| Op::PutPage(keys::history(record.execution, page), bytes);
        (appended.pages.into_iter().map(put).collect(), appended.spans)
    }

    /// Returns the ops for the commit: `ops`, and the pages too if they fit. If not, it writes them first.
    async fn stage(&mut self, pages: Vec<Op>, mut ops: Vec<Op>) -> Result<Vec<Op>, Fault> {
        if Room::new(self.store.limits()).admit(pages.iter().chain(&ops)) {
            ops.extend(pages);
        } else {
            self.write_all(None, pages, true).await?;
        }
        Ok(ops)
    }

    /// Replaces an execution that has continued as new, and whose effects are all sent, by the next.
    pub(super) async fn roll_over(&mut self, event: Position, keep: bool) -> Result<(), Fault> {
        let old = &self.record;
        let last = HistoryReader::new(&self.store, &self.id, old.execution, &old.log, event).one().await?;
        let HistoryEvent::ContinuedAsNew { input, unread } = last else {
            return Err(Fault::Unreadable(format!("the history of {:?} lacks its continue-as-new", self.id)));
        };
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
            start_at: None,
            // Its time stays that of the last turn, and so carries the clock over to the next execution.
            ..old.clone()
        };
        let (at, name, version, parent) =
            (next.updated_at, old.name.clone(), old.version.clone(), old.parent.clone());
        let raised =
            unread.into_iter().map(|UnreadEvent { name, data }| HistoryEvent::EventRaised { name, data });
        let events: Vec<_> =
            [HistoryEvent::Started { at, name, version, input, parent }].into_iter().chain(raised).collect();

        let (mut pages, _) = self.paginate(&mut next, &events);
        if !old.log.tail.is_empty() {
            pages.push(Op::PutPage(keys::history(old.execution, old.log.pages), old.log.tail.clone().into()));
        }
        let ops = self.stage(pages, sweeps_before(&next)).await?;
        self.write(Some(next), ops, keep).await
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
