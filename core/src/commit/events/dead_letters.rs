//! Writes, reads and removes the pages of dead letters.

use bytes::Bytes;
use minicbor::{Decode, Encode};

use crate::{
    DeadLetter, DeadLetterCause, DeadLetterId, HistoryEvent, InstanceId, Payload, Status, UnreadEvent,
    backend::{Change, Entry, Expect, Key, Op, Scan, Section, TaskStart},
    commit::{
        MOST_RACES, Owner, contended,
        effect::{Effect, Outgoing, Sender, Source},
        guest::roster::holder,
        parcel::{Parcel, page_bytes},
        plan,
    },
    dead_letter::Kind,
    format::{Content, Message, Record, Sweep, check_unsealed, codec, keys},
    store::{Fault, Store},
    watch::meters,
};

/// How many pages to read at once.
const SCAN: usize = 128;
/// A letter of this size fits its page under the lowest limits that a store can have.
const ALWAYS_INLINE_BYTES: usize = 1000;
/// A listing takes no further letter once it has this many bytes of data.
const MOST_LISTED_BYTES: usize = 8 << 20;

/// The page under a dead letter's key.
#[derive(Encode, Decode)]
enum Page {
    #[n(0)]
    Inline(#[n(0)] Box<DeadLetter>),
    /// The letter is large, and lies in this many pages of this group.
    #[n(1)]
    Parts(#[n(0)] i64, #[n(1)] u32),
}

/// The change that writes a letter's page, with the upload of its parts if it is large.
fn pack(store: &Store, key: Key, letter: &DeadLetter, write: fn(Key, Bytes) -> Op) -> Parcel {
    let (whole, change) =
        (codec::encode(&Page::Inline(letter.clone().into())), Change::new(holder(), Expect::Any));
    if whole.len() <= Message::inline_bytes(store.limits()) {
        return Parcel::ready(change.op(write(key, whole)));
    }
    let group = keys::parts(store.environment().random());
    let part = |(index, bytes)| (Key::new(group, index), whole.slice_ref(bytes));
    let parts: Vec<_> = (0..).zip(whole.chunks(page_bytes(store.limits()))).map(part).collect();
    let stub = codec::encode(&Page::Parts(group, parts.len() as u32));
    Parcel::with_parts(change.op(write(key, stub)), parts)
}

impl Sender<'_> {
    /// The effect that keeps `letter`. `number` puts the letters of one turn in order.
    pub(in crate::commit) fn dead_letter(&self, mut letter: Box<DeadLetter>, number: u32) -> Effect {
        letter.at = self.record.updated_at;
        let key = keys::dead_letter(&letter.target, letter.at, number, self.store.environment().random());
        let parcel = pack(self.store, key, &letter, Op::InsertPage);
        Effect::Send(Box::new(Outgoing { parcel, source: Source::DeadLetter(letter, number) }))
    }

    /// The effect of a wait that has set an event aside.
    pub(in crate::commit) fn malformed(&self, event: UnreadEvent, reason: String, arrival: u64) -> Effect {
        let letter = DeadLetter::event(self.id, event, DeadLetterCause::Malformed, reason);
        let kind = Kind::Rejected(self.record.execution, arrival);
        self.dead_letter(Box::new(DeadLetter { kind, ..letter }), arrival as u32)
    }

    /// The effect of an event that the code has sent. If it asked for a receipt, it is told when it finds nobody.
    pub(in crate::commit) fn event(
        &self,
        to: &InstanceId,
        (name, data): (String, Payload),
        step: u32,
        wants_receipt: bool,
    ) -> Effect {
        let message = Message::new(self.record.updated_at, None, HistoryEvent::raised(name, data));
        if to.is_reserved() || (to == self.id && !self.record.is_open()) {
            return self.undelivered(to, message, step, wants_receipt);
        }
        self.posted_event(to, message, step, wants_receipt)
    }

    /// The same for a target that may be running.
    pub(in crate::commit) fn posted_event(
        &self,
        to: &InstanceId,
        message: Message,
        step: u32,
        wants_receipt: bool,
    ) -> Effect {
        let parcel = Parcel::message(self.store, to, &message);
        Effect::Send(Box::new(Outgoing { parcel, source: Source::Event(message, step, wants_receipt) }))
    }

    /// What takes the place of that effect if its target has ended or does not exist.
    pub(in crate::commit) fn undelivered(
        &self,
        to: &InstanceId,
        message: Message,
        step: u32,
        wants_receipt: bool,
    ) -> Effect {
        if wants_receipt && self.record.is_open() {
            return self.to_self(HistoryEvent::ReceiptArrived { step, delivered: false });
        }
        let Content::Inline(raised) = message.content else { return Effect::Nothing };
        let Some(event) = raised.into_unread() else { return Effect::Nothing };
        let reason = format!("{:?} sent the event when no running instance had this id", self.id);
        let letter = DeadLetter::event(to, event, DeadLetterCause::NoRecipient, reason);
        self.dead_letter(Box::new(DeadLetter { sender: Some(self.id.clone()), ..letter }), step)
    }
}

/// Counts and logs the dead letters among effects that have been written.
pub(in crate::commit) fn report_dead_letters(effects: &[Effect]) {
    for effect in effects {
        if let Effect::Send(send) = effect
            && let Source::DeadLetter(letter, _) = &send.source
        {
            report(letter);
        }
    }
}

/// The reason can quote the data, so it is not logged.
fn report(letter: &DeadLetter) {
    meters::dead_letter(letter.cause.name());
    let (instance, name, cause) = (&letter.target, &letter.name, letter.cause.name());
    tracing::warn!(%instance, name, cause, "keeping a dead letter");
}

impl Owner {
    /// Writes dead letters under the record's next numbers, and gives the record that has used those up.
    pub(super) async fn file(&mut self, letters: Vec<DeadLetter>) -> Result<Record, Fault> {
        let (mut next, mut small) = (self.record.clone(), Vec::new());
        let at = next.ended_at().unwrap_or(next.updated_at);
        let salt = next.execution.bits() >> 32 ^ u128::from(next.execution.number());
        let letters: Vec<_> = letters.into_iter().map(|letter| DeadLetter { at, ..letter }).collect();
        for letter in &letters {
            let key = keys::dead_letter(&self.id, at, next.events.dead_letters, salt);
            next.events.dead_letters = next.events.dead_letters.wrapping_add(1);
            let mut parcel = pack(&self.store, key, letter, Op::PutPage);
            // A writer with lower limits may have written it in parts, which a second write would leave behind.
            if codec::encode(letter).len() > ALWAYS_INLINE_BYTES && page(&self.store, key).await?.is_some() {
                continue;
            } else if !parcel.needs_upload() {
                small.append(&mut parcel.change.ops);
            } else {
                if !parcel.upload(&self.store, Expect::Any).await? {
                    return Err(Fault::Lost);
                }
                self.write_to_hub(parcel.change.ops).await?;
            }
        }
        for batch in plan::guarded_batches(small, self.store.limits()) {
            self.write_to_hub(batch).await?;
        }
        letters.iter().for_each(report);
        Ok(next)
    }

    /// Writes under the hub's own id, unless this instance has another writer by now.
    pub(super) async fn write_to_hub(&mut self, ops: Vec<Op>) -> Result<(), Fault> {
        let change = Change::new(holder(), Expect::Any).ops(ops);
        let refusals = self.write_with(None, Vec::new(), vec![change], true).await?;
        if refusals.is_empty() { Ok(()) } else { Err(Fault::Lost) }
    }
}

/// Keeps an event that a client has sent to an instance which had ended as `status`.
pub async fn keep_late_event(
    store: &Store,
    id: &InstanceId,
    (name, data): (String, Payload),
    status: Status,
) -> Result<(), Fault> {
    let reason = format!("the instance had already ended as {status} when a client sent the event");
    let letter = DeadLetter::event(id, UnreadEvent::new(name, data), DeadLetterCause::NoRecipient, reason);
    let letter = DeadLetter { at: store.now(), ..letter };
    let key =
        keys::dead_letter(id, letter.at, store.environment().random() as u32, store.environment().random());
    for _ in 0..MOST_RACES {
        if pack(store, key, &letter, Op::InsertPage).deliver(store, None).await?
            || page(store, key).await?.is_some()
        {
            report(&letter);
            return Ok(());
        }
    }
    Err(contended(id))
}

async fn page(store: &Store, key: Key) -> Result<Option<Entry>, Fault> {
    Ok(store.scan(Section::Pages, Scan::new(holder(), 1).range(key, key)).await?.pop())
}

/// Gives `None` if the letter has been removed since `entry` was read.
async fn unpack(store: &Store, entry: &Entry) -> Result<Option<DeadLetter>, Fault> {
    let id = DeadLetterId::of(entry.key);
    let what = format!("the dead letter {id}");
    let (group, count) = match codec::decode(&what, &entry.body)? {
        Page::Inline(letter) => return Ok(Some(DeadLetter { id, ..*letter })),
        Page::Parts(group, count) => (group, i64::from(count)),
    };
    let (mut bytes, mut read) = (Vec::new(), 0);
    while read < count {
        let scan = Scan::new(holder(), SCAN).range(Key::new(group, read), Key::new(group, count - 1));
        let parts = store.scan(Section::Pages, scan).await?;
        if parts.is_empty() || !parts.iter().zip(read..).all(|(part, index)| part.key.index == index) {
            let damage = Fault::Unreadable(format!("{what} lacks a page"));
            return page(store, entry.key).await?.map_or(Ok(None), |_| Err(damage));
        }
        for part in parts {
            check_unsealed(&what, &part.body)?;
            bytes.extend_from_slice(&part.body);
            read += 1;
        }
    }
    match codec::decode(&what, &bytes)? {
        Page::Inline(letter) => Ok(Some(DeadLetter { id, ..*letter })),
        Page::Parts(..) => Err(Fault::Unreadable(format!("{what} has parts within its parts"))),
    }
}

/// Reads one dead letter.
pub async fn read_dead_letter(store: &Store, id: DeadLetterId) -> Result<Option<DeadLetter>, Fault> {
    match page(store, id.key()).await? {
        Some(entry) => unpack(store, &entry).await,
        None => Ok(None),
    }
}

/// Reads up to `limit` dead letters that come after `after`, of one target or of all, and gives where to go on.
/// A target's letters come together, oldest first.
pub async fn list_dead_letters(
    store: &Store,
    target: Option<&InstanceId>,
    after: Option<DeadLetterId>,
    limit: usize,
) -> Result<(Vec<DeadLetter>, Option<DeadLetterId>), Fault> {
    let (lowest, last) = keys::dead_letters(target);
    let first = after.map_or(lowest, |after| after.key().next().max(lowest));
    if first > last {
        return Ok((Vec::new(), None));
    }
    let entries = store.scan(Section::Pages, Scan::new(holder(), limit + 1).range(first, last)).await?;
    let (mut letters, mut bytes) = (Vec::new(), 0);
    for (at, entry) in entries.iter().enumerate() {
        if at == limit || bytes >= MOST_LISTED_BYTES {
            return Ok((letters, Some(DeadLetterId::of(entries[at - 1].key))));
        }
        let letter = match unpack(store, entry).await {
            // One that is damaged must not hide the rest.
            Err(fault @ Fault::Unreadable(_)) => {
                tracing::warn!(%fault, "passing over a dead letter");
                None
            }
            read => read?,
        };
        // Two targets can share a range of keys.
        if let Some(letter) = letter.filter(|letter| target.is_none_or(|target| letter.target == *target)) {
            bytes += letter.data.text().map_or(0, str::len);
            letters.push(letter);
        }
    }
    Ok((letters, None))
}

/// Removes a dead letter, and returns whether it was there.
pub async fn discard_dead_letter(store: &Store, id: DeadLetterId) -> Result<bool, Fault> {
    let Some(entry) = page(store, id.key()).await? else { return Ok(false) };
    let sweep = match codec::decode("the dead letter", &entry.body) {
        Ok(Page::Parts(group, _)) => Some(Sweep::new(keys::whole(group)).task(TaskStart::At(0))),
        Ok(Page::Inline(_)) | Err(Fault::Unreadable(_)) => None,
        Err(fault) => return Err(fault),
    };
    store.write(Change::new(holder(), Expect::Any).op(Op::RemovePage(entry.key)).ops(sweep)).await?;
    Ok(true)
}
