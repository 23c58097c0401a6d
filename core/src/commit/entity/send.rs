//! Sends to an entity, which comes to be when it is first sent something.

use crate::{
    ExecutionId, InstanceId, Payload, Timestamp,
    backend::{Change, Expect, LeaseChange, Op, Scan, Section},
    commit::{MOST_RACES, Owner, contended, parcel::Parcel},
    entity::{Mail, Origin, Request, entity_parts},
    format::{Duty, Message, Record, keys},
    store::{Fault, Store},
};

/// Sends an operation from a client. Its receipt makes it count once, and outlasts the entity.
pub async fn signal(
    store: &Store,
    id: &InstanceId,
    operation: String,
    input: Payload,
    at: Option<Timestamp>,
) -> Result<(), Fault> {
    let now = store.now();
    let request = Request { operation, input, origin: Origin::Client(now), at };
    let message = Message::mail(now, Mail::Operation(request));
    let receipt = keys::receipt(now, store.environment().random());
    for _ in 0..MOST_RACES {
        let insert = Op::InsertPage(receipt, Default::default());
        if Parcel::message(store, id, &message).deliver(store, Some(insert)).await?
            || !store.scan(Section::Pages, Scan::new(id.clone(), 1).range(receipt, receipt)).await?.is_empty()
        {
            return Ok(());
        }
        welcome(store, id).await?;
    }
    Err(contended(id))
}

/// Makes an entity that has refused a message take the next one, unless it is removed again in between.
pub(in crate::commit) async fn welcome(store: &Store, id: &InstanceId) -> Result<(), Fault> {
    if let Some(stored) = store.instance(id).await? {
        let mut entity = Owner::read(store, &stored)?;
        if entity.record.duty != Some(Duty::Retire) {
            return Ok(());
        }
        match entity.retire(false).await {
            Ok(_) | Err(Fault::Lost) => {}
            Err(fault) => return Err(fault),
        }
    }
    let (environment, name) = (store.environment(), entity_parts(id).unwrap_or_default().0);
    let blank = Record::new(ExecutionId::first(environment.random()), name.to_owned(), store.now());
    let record = Record { fresh: false, entity: Some(Box::default()), ..blank };
    let (state, release) = (Some(record.state(None)), LeaseChange::Release(record.wake()));
    store
        .write(Change::new(id.clone(), Expect::Absent).update(environment.revision(), state, release))
        .await?;
    Ok(())
}
