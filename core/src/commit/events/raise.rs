//! A client's event, and the start of its instance if there is none.

use super::Receipt;
use crate::{
    HistoryEvent, InstanceId, Payload, UnreadEvent,
    commit::{MOST_RACES, NewInstance, Steered, contended, create, send::post_event},
    store::{Fault, Store},
};

/// Sends an event to an instance. With a `key`, it does nothing if an event of this name has had that key.
///
/// With `start`, it starts that instance with the event if none has the id. If one has, and it completes with the
/// event unread, `start` is its next run.
pub async fn raise(
    store: &Store,
    id: &InstanceId,
    (name, data): (String, Payload),
    key: Option<&str>,
    start: Option<NewInstance>,
) -> Result<Steered, Fault> {
    let next_run = start.as_ref().map(|new| Box::new(new.next_run(store.environment().random() as u64)));
    send(store, id, UnreadEvent { name, data, next_run }, key, start).await
}

pub(super) async fn send(
    store: &Store,
    id: &InstanceId,
    event: UnreadEvent,
    key: Option<&str>,
    start: Option<NewInstance>,
) -> Result<Steered, Fault> {
    if id.is_reserved() {
        return Ok(Steered::Missing);
    }
    let receipt = Receipt::new(store, id, &event.name, key);
    if receipt.is_repeat(store).await? {
        return Ok(Steered::Done);
    }
    let steered = match start {
        None => post_event(store, id, event.into(), &receipt).await?,
        Some(new) => start_or_post(store, id, event, &receipt, new).await?,
    };
    if steered == Steered::Done {
        receipt.schedule_expiry(store).await?;
    }
    Ok(steered)
}

async fn start_or_post(
    store: &Store,
    id: &InstanceId,
    event: UnreadEvent,
    receipt: &Receipt,
    new: NewInstance,
) -> Result<Steered, Fault> {
    // The event that starts a run starts no other.
    let mut new = new.with_events(vec![HistoryEvent::raised(event.name.clone(), event.data.clone())]);
    new.receipt = receipt.is_keyed.then(|| Box::new(receipt.insert()));
    for _ in 0..MOST_RACES {
        // The start comes first. A try to post that went unanswered could still reach what it starts.
        if create(store, &new).await?.is_ok() {
            return Ok(Steered::Done);
        }
        match post_event(store, id, event.clone().into(), receipt).await? {
            Steered::Missing if receipt.is_repeat(store).await? => return Ok(Steered::Done),
            Steered::Missing => {}
            steered => return Ok(steered),
        }
    }
    Err(contended(id))
}
