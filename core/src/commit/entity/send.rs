//! Sends to an entity, which comes to be when it is first sent something.

use crate::{
    ExecutionId, InstanceId,
    backend::{Change, Expect, LeaseChange},
    commit::{MOST_RACES, Owner, contended, events::Receipt, parcel::Parcel},
    entity::{Mail, Origin, Request, entity_parts},
    format::{Duty, Message, Record},
    names::Addressed,
    store::{Fault, Store},
};

/// Sends an operation from a client. Its receipt makes it count once, and outlasts the entity. With a `key`, it does
/// nothing if a signal for the same operation has had that key.
pub async fn signal(store: &Store, signal: Addressed, key: Option<&str>) -> Result<(), Fault> {
    let Addressed { entity: id, operation, input, at } = signal;
    let receipt = Receipt::new(store, &id, &operation, key);
    if receipt.is_repeat(store).await? {
        return Ok(());
    }
    let request = Request { operation, input, origin: Origin::Client(receipt.sent_at), at };
    let message = Message::mail(receipt.sent_at, Mail::Operation(request));
    for _ in 0..MOST_RACES {
        if Parcel::message(store, &id, &message).deliver(store, Some(receipt.insert())).await?
            || receipt.is_stored(store).await?
        {
            return receipt.schedule_expiry(store).await;
        }
        welcome(store, &id).await?;
    }
    Err(contended(&id))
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
