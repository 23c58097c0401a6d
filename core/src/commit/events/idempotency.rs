//! Receipts, which make an event or a signal count once, and the idempotency keys that senders choose for them.
//!
//! A receipt is a page of the target, inserted by the write that posts the message. One for an idempotency key is
//! kept for seven days. If its target is removed sooner, it moves to the hub's own id.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;

use crate::{
    InstanceId, Timestamp,
    backend::{Change, Entry, Expect, Key, Op, Scan, Section, TaskStart},
    commit::{Owner, guest::roster::holder, plan},
    format::{Errand, codec, keys},
    limits::KEPT_IDEMPOTENCY_KEYS,
    store::{Fault, Store},
};

/// How many receipts to read at once.
const SCAN: usize = 1024;
/// One task removes the keys of this long a time.
const PERIOD: Duration = Duration::from_secs(86_400);
/// How far a sender's clock may be behind the store's.
const SKEW: Duration = Duration::from_secs(3600);

/// What shows that one event or signal has been stored.
#[derive(Debug)]
pub(in crate::commit) struct Receipt {
    target: InstanceId,
    pub(in crate::commit) page: Key,
    pub(in crate::commit) sent_at: Timestamp,
    pub(in crate::commit) is_keyed: bool,
}

impl Receipt {
    /// For the event or the operation `name`. Without a key, only the tries of one call have the same receipt.
    pub(in crate::commit) fn new(store: &Store, target: &InstanceId, name: &str, key: Option<&str>) -> Self {
        let sent_at = store.now();
        let page = match key {
            Some(key) => keys::idempotency_key(target, name, key),
            None => keys::receipt(sent_at, store.environment().random()),
        };
        Self { target: target.clone(), page, sent_at, is_keyed: key.is_some() }
    }

    /// The op that refuses its write if the receipt is there already.
    pub(in crate::commit) fn insert(&self) -> Op {
        Op::InsertPage(self.page, if self.is_keyed { codec::encode(&self.sent_at) } else { Bytes::new() })
    }

    /// Whether the target has it.
    pub(in crate::commit) async fn is_stored(&self, store: &Store) -> Result<bool, Fault> {
        self.is_under(store, self.target.clone()).await
    }

    /// Whether an earlier call had the same key. The target is read first, because a receipt moves from there.
    pub(in crate::commit) async fn is_repeat(&self, store: &Store) -> Result<bool, Fault> {
        Ok(self.is_keyed && (self.is_stored(store).await? || self.is_under(store, holder()).await?))
    }

    async fn is_under(&self, store: &Store, id: InstanceId) -> Result<bool, Fault> {
        let scan = Scan::new(id, 1).range(self.page, self.page).keys_only();
        Ok(!store.scan(Section::Pages, scan).await?.is_empty())
    }

    /// Adds the task that removes a key in time. If a crash comes first, the task of any later day does that.
    pub(in crate::commit) async fn schedule_expiry(&self, store: &Store) -> Result<(), Fault> {
        if self.is_keyed {
            store
                .write(Change::new(self.target.clone(), Expect::Any).op(expiry(period(self.sent_at))))
                .await?;
        }
        Ok(())
    }
}

fn period(at: Timestamp) -> i64 {
    at.as_millis() / PERIOD.as_millis() as i64
}

fn expiry(period: i64) -> Op {
    let end = Timestamp::from_millis(period * PERIOD.as_millis() as i64) + PERIOD;
    let due = end + KEPT_IDEMPOTENCY_KEYS + SKEW;
    Errand::ExpireKeys(end).task(keys::key_expiry(period), TaskStart::At(due.due_millis()))
}

/// A receipt that is damaged still stands for its key, until the next expiry.
fn sent_at(receipt: &Entry) -> Result<Timestamp, Fault> {
    match codec::decode("an idempotency key", &receipt.body) {
        Err(Fault::Unreadable(_)) => Ok(Timestamp::EPOCH),
        read => read,
    }
}

/// Reads the next receipts for keys, and moves `from` past them.
async fn next_keys(store: &Store, id: &InstanceId, from: &mut Option<Key>) -> Result<Vec<Entry>, Fault> {
    let Some(first) = *from else { return Ok(Vec::new()) };
    let scan = Scan::new(id.clone(), SCAN).range(first, keys::idempotency_keys().1);
    let receipts = store.scan(Section::Pages, scan).await?;
    *from = receipts.get(SCAN - 1).map(|last| last.key.next());
    Ok(receipts)
}

/// Removes the keys under `id` that were sent before `cut_off`. `guard` holds while the task is this worker's.
pub(in crate::commit) async fn expire_keys(
    store: &Store,
    id: &InstanceId,
    cut_off: Timestamp,
    guard: Op,
) -> Result<(), Fault> {
    let mut from = Some(keys::idempotency_keys().0);
    while from.is_some() {
        let mut removals = Vec::new();
        for receipt in next_keys(store, id, &mut from).await? {
            removals.extend((sent_at(&receipt)? < cut_off).then_some(Op::RemovePage(receipt.key)));
        }
        for batch in plan::guarded_batches(removals, store.limits()) {
            if !store.applied(Change::new(id.clone(), Expect::Any).op(guard.clone()).ops(batch)).await? {
                return Err(Fault::Lost);
            }
        }
    }
    Ok(())
}

/// Whether `op` would remove the receipt for an idempotency key.
pub(in crate::commit) fn is_key_removal(op: &Op) -> bool {
    matches!(op, Op::RemovePage(key) if *key >= keys::idempotency_keys().0)
}

impl Owner {
    /// Copies the idempotency keys of an instance or an entity that is about to be removed to the hub's own id.
    pub(in crate::commit) async fn save_keys(&mut self) -> Result<(), Fault> {
        let mut from = Some(keys::idempotency_keys().0);
        while from.is_some() {
            let receipts = next_keys(&self.store, &self.id, &mut from).await?;
            let periods: BTreeSet<_> =
                receipts.iter().map(|it| sent_at(it).map(period)).collect::<Result<_, _>>()?;
            // The tasks go last, because one may be due at once.
            let copies = receipts.into_iter().map(|receipt| Op::PutPage(receipt.key, receipt.body));
            let ops = copies.chain(periods.into_iter().map(expiry)).collect();
            for batch in plan::guarded_batches(ops, self.store.limits()) {
                self.write_to_hub(batch).await?;
            }
        }
        Ok(())
    }
}
