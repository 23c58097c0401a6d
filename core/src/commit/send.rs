//! Writes by those who do not hold the instance: a start, and an event.
//!
//! Each can be sent again after a lost reply and still count once. A start is known by its execution id, and
//! an event by its receipt.

use super::{MOST_RACES, NewInstance, Owner, Steered, contended, events::Receipt, parcel::Parcel};
use crate::{
    ExecutionId, HistoryEvent, InstanceId,
    backend::{Change, Expect, Op},
    format::{Message, Record},
    store::{Fault, Store},
    watch::meters,
};

/// Starts an instance. Gives its execution, or as the error the record of the instance that has its id.
pub async fn create(store: &Store, new: &NewInstance) -> Result<Result<ExecutionId, Record>, Fault> {
    let mut tried = Vec::new();
    for _ in 0..MOST_RACES {
        let (mut parcel, record) = Parcel::start(store, new);
        tried.push(record.execution);
        if parcel.deliver(store, None).await? {
            count_start(&record);
            return Ok(Ok(record.execution));
        }
        let Some(stored) = store.instance(&new.id).await? else { continue };
        let mut holder = Owner::read(store, &stored)?;
        if let Some(&mine) = tried.iter().find(|mine| mine.same_start(holder.record.execution)) {
            count_start(&record);
            return Ok(Ok(mine));
        }
        if !holder.record.is_purging() {
            return Ok(Err(holder.record));
        }
        match holder.settle(false).await {
            Ok(()) | Err(Fault::Lost) => {}
            Err(fault) => return Err(fault),
        }
    }
    Err(contended(&new.id))
}

/// Counts a start, unless it is a schedule's own.
fn count_start(record: &Record) {
    if record.schedule.is_none() {
        meters::started(&record.name);
    }
}

/// Puts an event into an instance's inbox.
pub(super) async fn post_event(
    store: &Store,
    id: &InstanceId,
    event: HistoryEvent,
    receipt: &Receipt,
) -> Result<Steered, Fault> {
    let message = Message::new(receipt.sent_at, None, event);
    let (insert, mut is_in_doubt) = (receipt.insert(), false);
    for _ in 0..MOST_RACES {
        let mut parcel = Parcel::message(store, id, &message);
        if parcel.deliver(store, Some(insert.clone())).await? || receipt.is_stored(store).await? {
            return Ok(Steered::Done);
        }
        is_in_doubt |= parcel.is_in_doubt;
        let Some(stored) = store.instance(id).await? else { return Ok(Steered::Missing) };
        match Record::read(&stored)? {
            record if record.is_open() => {}
            record if record.is_purging() => return Ok(Steered::Missing),
            record => {
                // A try that is still on its way must not reach an instance that later replaces this one.
                // A key must stay free, since its sender is told and will send the event again.
                if is_in_doubt && !receipt.is_keyed {
                    let bar = Op::PutPage(receipt.page, Default::default());
                    store.write(Change::new(id.clone(), Expect::Revision(stored.revision)).op(bar)).await?;
                }
                return Ok(Steered::Refused(record.status()));
            }
        }
    }
    Err(contended(id))
}
