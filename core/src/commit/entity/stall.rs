//! What can be done for a stalled entity: trying it again, and setting aside the operation that blocks it.

use super::{
    batch::conclude,
    front::{Front, Verdict},
};
use crate::{
    DeadLetterCause, Failure, InstanceId, Timestamp,
    commit::{MOST_RACES, Owner, contended},
    entity::Request,
    store::{Fault, Store},
};

/// What came of [`set_aside`].
#[derive(Debug)]
pub enum SetAside {
    /// This operation is out of the way. A signal is a dead letter, and a call has failed.
    Done(Request),
    /// There is no such entity.
    Missing,
    /// No operation blocks it.
    NotStalled,
}

/// Has a stalled entity tried again now. Returns whether there is such an entity.
pub async fn resume(store: &Store, id: &InstanceId) -> Result<bool, Fault> {
    for attempt in 0..MOST_RACES {
        let Some(stored) = store.instance(id).await? else { return Ok(false) };
        let mut entity = Owner::read(store, &stored)?;
        let mut next = entity.record.clone();
        let Some(stall) = &mut next.stall else { return Ok(true) };
        (stall.tries, stall.retry_at) = (0, Some(Timestamp::EPOCH));
        match entity.write(Some(next), Vec::new(), false).await {
            Err(Fault::Lost) => drop(store.back_off(attempt).await),
            written => return written.map(|()| true),
        }
    }
    Err(contended(id))
}

/// Takes the operation that has stalled an entity out of its way, with no worker.
pub async fn set_aside(store: &Store, id: &InstanceId) -> Result<SetAside, Fault> {
    let mut meant = None;
    for attempt in 0..MOST_RACES {
        let Some(stored) = store.instance(id).await? else { return Ok(SetAside::Missing) };
        let mut entity = Owner::read(store, &stored)?;
        let stall = entity.record.stall.clone().filter(|_| !entity.record.has_duty());
        let front = if stall.is_some() { Front::read(&entity, store.now(), None).await? } else { None };
        let (Some(stall), Some(mut front)) = (stall, front.filter(|front| front.verdict == Verdict::Run))
        else {
            return Ok(SetAside::NotStalled);
        };
        front.truncate(1);
        // After a lost race, the operation in the way may be one that the operator has never seen.
        let (Some(request), true) =
            (front.requests.pop(), *meant.get_or_insert(front.extent) == front.extent)
        else {
            return Ok(SetAside::NotStalled);
        };
        front.standing.suspects = 0;
        let failure = Failure::new(Failure::SET_ASIDE, format!("an operator set it aside: {}", stall.reason));
        let mail = conclude(&entity, &request, Err(failure.permanent()), DeadLetterCause::SetAside);
        let revision = entity.revision;
        match entity.take_in(front, mail.into_iter().map(crate::HistoryEvent::mail).collect(), false).await {
            Err(Fault::Lost) if entity.revision == revision => drop(store.back_off(attempt).await),
            // It is committed, and whoever took the lease sends the rest.
            Ok(()) | Err(Fault::Lost) => return Ok(SetAside::Done(request)),
            Err(fault) => return Err(fault),
        }
    }
    Err(contended(id))
}
