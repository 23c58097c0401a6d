//! Sends a turn's effects out, a chunk at a time, and deals with targets that refuse them.

use std::collections::BTreeSet;

use futures_util::future::{BoxFuture, try_join_all};

use super::{
    Command, MOST_RACES, NewInstance, Owner, contended,
    effect::{Effect, Sender, Source, Target},
    entity::welcome,
    plan::{Draft, HandOff},
    steer,
};
use crate::{
    Failure, HistoryEvent, InstanceId, Parent, Payload,
    backend::{Change, Expect, Key, Op, Scan, TaskStart},
    entity::{Mail, Section},
    format::{Duty, Message, Record, route::Address},
    history::{HistoryReader, Position, Span},
    store::Fault,
};

/// How many requests to cancel are sent together.
const CANCELS_AT_ONCE: usize = 64;
/// How many entities are created together.
const WELCOMES_AT_ONCE: usize = 64;

/// A turn's effects, and how far they have been sent.
pub(super) struct Outbox {
    turn: Position,
    effects: Vec<Effect>,
    cursor: usize,
    /// The duty that follows the last effect.
    then: Option<Duty>,
}

impl Outbox {
    pub(super) fn new(sender: &Sender<'_>, turn: Position, events: Vec<(Span, HistoryEvent)>) -> Self {
        let then = match events.last() {
            Some((span, last)) if last.hands_over() => Some(Duty::RollOver(span.at)),
            Some((_, HistoryEvent::Terminated { .. } | HistoryEvent::Aborted { .. })) => {
                Some(Duty::Clear(None))
            }
            _ => None,
        };
        Self { turn, effects: sender.effects(events.into_iter()), cursor: 0, then }
    }

    fn duty_at(&self, cursor: usize) -> Option<Duty> {
        if cursor < self.effects.len() {
            return Some(Duty::Dispatch { turn: self.turn, cursor: cursor as u32 });
        }
        self.then.clone()
    }
}

impl Owner {
    pub(super) fn sender<'a>(&'a self, record: &'a Record) -> Sender<'a> {
        Sender { store: &self.store, id: &self.id, record }
    }

    /// Sends the next chunk of the committed turn that starts at `turn`.
    pub(super) async fn dispatch(&mut self, turn: Position, cursor: u32, keep: bool) -> Result<(), Fault> {
        let outbox = match self.outbox.take() {
            Some(outbox) => outbox,
            None => self.read_outbox(turn, cursor).await?,
        };
        let next = Record { stall: None, ..self.record.clone() };
        self.send(next, Vec::new(), outbox, &[], keep).await.map(drop)
    }

    pub(super) async fn tell_parent_of_replacement(&mut self, parent: &Parent) -> Result<(), Fault> {
        // A write always has room for one effect, so the cursor is never stored.
        let effects = vec![self.sender(&self.record).cut_short(Some(parent), "replaced")];
        let outbox = Outbox { turn: Position::default(), effects, cursor: 0, then: Some(Duty::Clear(None)) };
        self.send(self.record.clone(), Vec::new(), outbox, &[], true).await.map(drop)
    }

    /// Writes `next` with the release of a lock.
    pub(super) async fn send_release(
        &mut self,
        next: Record,
        lock: Section,
        keep: bool,
    ) -> Result<(), Fault> {
        let holder = Parent { instance: self.id.clone(), execution: lock.execution, step: lock.step };
        let effects = vec![self.sender(&next).mail(Mail::Release(holder, lock.first))];
        let outbox = Outbox { turn: Position::default(), effects, cursor: 0, then: None };
        self.send(next, Vec::new(), outbox, &[], keep).await.map(drop)
    }

    async fn read_outbox(&self, turn: Position, cursor: u32) -> Result<Outbox, Fault> {
        let mut reader =
            HistoryReader::new(&self.store, &self.id, self.record.execution, &self.record.log, turn);
        let mut events = Vec::new();
        while !reader.is_finished() {
            events.extend(reader.next_spans(usize::MAX).await?);
        }
        let cursor = (cursor as usize).min(events.len());
        Ok(Outbox { cursor, ..Outbox::new(&self.sender(&self.record), turn, events) })
    }

    /// One applied write: `next`, `own`, and as many effects as fit, with the cursor moved past them.
    /// Returns which of the `offers` it handed to this worker.
    pub(super) async fn send(
        &mut self,
        mut next: Record,
        own: Vec<Op>,
        mut outbox: Outbox,
        offers: &[u32],
        keep: bool,
    ) -> Result<Vec<u32>, Fault> {
        let limits = self.store.limits();
        let hand_off = HandOff { steps: offers, start: TaskStart::Leased(self.token, self.store.lease()) };
        // Each refusal settles at least one effect, unless it loses a race. After one, no further effects are
        // taken on, so that some write lands however many targets refuse.
        let mut end = outbox.effects.len();
        for _ in 0..limits.items_per_write() + MOST_RACES as usize {
            let effects = &mut outbox.effects[outbox.cursor..end];
            // Only once the turn is committed, because nothing may reach another instance before that.
            if self.record.has_duty() {
                self.send_cancels(effects).await?;
            }
            if self.record.has_duty()
                && let Some(first @ Effect::Send(_)) = effects.first_mut()
                && !self.upload(first).await?
            {
                self.welcome_entities([&*first]).await?;
                self.reconsider(first, &next).await?;
                continue;
            }
            let draft = Draft::fill(&self.id, own.clone(), effects, &hand_off, limits);
            let cursor = outbox.cursor + draft.taken;
            next.duty = outbox.duty_at(cursor);
            let refusals = self.write_with(Some(next.clone()), draft.own, draft.others, keep).await?;
            if refusals.is_empty() {
                self.outbox = (cursor < outbox.effects.len()).then_some(Outbox { cursor, ..outbox });
                return Ok(draft.handed);
            }
            // A child commits its end before it drops the news of it. A parent that is rewound meanwhile would
            // otherwise see it running, and wait for ever.
            if self.record.is_open() && !next.is_open() && next.parent.is_some() {
                end = outbox.cursor;
                continue;
            }
            end = cursor;
            let refused: Vec<usize> =
                refusals.iter().filter_map(|&other| draft.sources.get(other)).flatten().copied().collect();
            let refusing: Vec<_> = refused.iter().map(|at| &outbox.effects[outbox.cursor + at]).collect();
            self.welcome_entities(refusing).await?;
            for at in refused {
                self.reconsider(&mut outbox.effects[outbox.cursor + at], &next).await?;
            }
        }
        Err(contended(&self.id))
    }

    /// Sends the requests to cancel that come first among `effects`.
    async fn send_cancels(&self, effects: &mut [Effect]) -> Result<(), Fault> {
        let count = effects
            .iter()
            .take(CANCELS_AT_ONCE)
            .take_while(|effect| matches!(effect, Effect::Cancel(_)))
            .count();
        if count > 0 {
            try_join_all(effects[..count].iter().map(|effect| self.cancel(effect))).await?;
            effects[..count].fill_with(|| Effect::Nothing);
        }
        Ok(())
    }

    /// A marked task that no worker has will never start, so it need not wait for room to say that. A worker that
    /// claims it meanwhile sends the same failure, and the machine takes only one.
    async fn fail_if_queued(&self, key: Key) -> Result<(), Fault> {
        let tasks = self.store.tasks(Scan::new(self.id.clone(), 1).range(key, key)).await?;
        let Some(task) = tasks.first().filter(|task| task.schedule.token.is_none()) else { return Ok(()) };
        let name = Address::of(&task.route).map(|address| address.name).unwrap_or_default();
        let failure = Failure::cancelled(format_args!("activity {name:?}"));
        let failed = HistoryEvent::activity_ended(key.index as u32, Err(failure), Payload::default());
        let message = Message::new(self.record.updated_at, Some(self.record.execution), failed).encode();
        let change = Change::new(self.id.clone(), Expect::Revision(self.revision));
        self.store.write(change.op(Op::RemoveTask(key)).op(Op::Post(message))).await?;
        Ok(())
    }

    async fn cancel(&self, effect: &Effect) -> Result<(), Fault> {
        match effect {
            // A task that has finished refuses, and there is then nothing to cancel.
            Effect::Cancel(Target::Activity(key)) => {
                let change = Change::new(self.id.clone(), Expect::Revision(self.revision));
                if self.store.applied(change.op(Op::CancelTask(*key))).await? && self.record.is_open() {
                    self.fail_if_queued(*key).await?;
                }
            }
            Effect::Cancel(Target::Instance(id, parent)) => {
                let target = Record::read_if_sound(self.store.instance(id).await?.as_ref())?;
                if let Some(target) = target.filter(|target| parent.is_none() || target.parent == *parent) {
                    self.check_unchanged().await?;
                    steer(&self.store, id, Some(target.execution), &Command::Cancel).await?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn upload(&self, effect: &mut Effect) -> Result<bool, Fault> {
        let Effect::Send(send) = effect else { return Ok(true) };
        send.parcel.upload(&self.store, send.parcel.change.expect).await
    }

    /// Creates the entities that have refused these effects. One that holds nothing is as good as none, so this
    /// may come before the commit.
    async fn welcome_entities(&self, refused: impl IntoIterator<Item = &Effect>) -> Result<(), Fault> {
        let mut entities = BTreeSet::new();
        for effect in refused {
            if let Effect::Send(send) = effect {
                entities.extend(Some(&send.parcel.change.instance).filter(|id| id.is_of_entity()));
            }
        }
        for some in Vec::from_iter(entities).chunks(WELCOMES_AT_ONCE) {
            let welcomes: Vec<_> = some.iter().map(|id| Box::pin(welcome(&self.store, id))).collect();
            try_join_all(welcomes).await?;
        }
        Ok(())
    }

    /// Replaces an effect that its target refused, so that one target never blocks the others.
    async fn reconsider(&self, effect: &mut Effect, next: &Record) -> Result<(), Fault> {
        let Effect::Send(send) = std::mem::replace(effect, Effect::Nothing) else { return Ok(()) };
        send.parcel.abandon(&self.store).await?;
        let (sender, to) = (self.sender(next), &send.parcel.change.instance);
        *effect = match send.source {
            Source::Message(message, asker) if to.is_of_entity() || self.is_open(to).await? => {
                sender.message(to, message, asker)
            }
            Source::Message(_, Some(step)) => {
                sender.to_self(HistoryEvent::ReceiptArrived { step, delivered: false })
            }
            Source::Message(_, None) => Effect::Nothing,
            Source::Child(child, _) if self.make_way(&child).await? => sender.child(child),
            Source::Child(child, _) => sender.id_taken(&child),
        };
        Ok(())
    }

    /// A refusal can also mean that an upload's lease ran out, so only the head can say that it is closed.
    async fn is_open(&self, id: &InstanceId) -> Result<bool, Fault> {
        match self.store.instance(id).await?.as_ref().map(Record::read) {
            None => Ok(false),
            Some(Ok(record)) => Ok(record.is_open()),
            Some(Err(_)) => Ok(self.store.applied(Change::new(id.clone(), Expect::Open)).await?),
        }
    }

    /// Whether the child's id is free now. A parent may use the id of its own ended child again, as it does
    /// on a retry, after continue-as-new and when it is itself started again, and that child is then purged.
    /// No other instance is touched.
    fn make_way<'a>(&'a self, child: &'a NewInstance) -> BoxFuture<'a, Result<bool, Fault>> {
        Box::pin(async move {
            let Some(stored) = self.store.instance(&child.id).await? else { return Ok(true) };
            let mut holder = match Self::read(&self.store, &stored) {
                Err(Fault::Unreadable(_)) => return Ok(false),
                holder => holder?,
            };
            let is_own = holder.record.parent.as_ref().is_some_and(|parent| parent.instance == self.id);
            if !(holder.record.is_purging() || (is_own && !holder.record.is_open())) {
                return Ok(false);
            }
            self.check_unchanged().await?;
            match holder.purge().await {
                Ok(()) | Err(Fault::Lost) => Ok(true),
                Err(fault) => Err(fault),
            }
        })
    }
}
