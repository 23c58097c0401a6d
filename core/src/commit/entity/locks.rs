//! Takes and gives up an entity's lock, and keeps in an instance's record the lock that it must give up.

use super::front::Front;
use crate::{
    HistoryEvent, InstanceId, Parent,
    commit::Owner,
    entity::{Hold, Mail, Section},
    format::{Chore, Record},
    store::{Fault, Store},
};

/// Whether the instance still wants this lock. Once it does not, it never will again.
async fn is_wanted(store: &Store, lock: &Parent) -> Result<bool, Fault> {
    Ok(holder(store, lock).await?.is_some_and(|holder| holder.wants(lock)))
}

/// Whether the instance no longer wants this lock, and has sent all that it did under it.
pub(super) async fn is_orphaned(store: &Store, lock: &Parent) -> Result<bool, Fault> {
    Ok(holder(store, lock).await?.is_none_or(|holder| !holder.wants(lock) && !holder.has_duty()))
}

async fn holder(store: &Store, lock: &Parent) -> Result<Option<Record>, Fault> {
    Record::read_if_sound(store.instance(&lock.instance).await?.as_ref())
}

impl Front {
    /// Gives what to send.
    pub(super) async fn lock(
        &mut self,
        owner: &Owner,
        holder: Parent,
        rest: Vec<InstanceId>,
    ) -> Result<Option<Mail>, Fault> {
        // A release that came while its request lay in the backlog found no lock, and was dropped. One that has
        // yet to come is safe, because an instance stops wanting a lock before it sends the release.
        if owner.standing().is_behind() && !is_wanted(&owner.store, &holder).await? {
            return Ok(None);
        }
        self.standing.hold = Some(Hold { holder: holder.clone(), next: rest.first().cloned() });
        Ok(Some(if rest.is_empty() { Mail::Grant(holder) } else { Mail::Lock(holder, rest) }))
    }

    /// Gives what to send.
    pub(super) fn release(&mut self) -> Option<Mail> {
        let Hold { holder, next } = self.standing.hold.take()?;
        Some(Mail::Release(holder, next?))
    }
}

impl Record {
    fn wants(&self, lock: &Parent) -> bool {
        self.lock.as_ref().is_some_and(|own| (own.execution, own.step) == (lock.execution, lock.step))
    }

    /// Follows the locks of a turn. An instance has at most one, and the first of its entities always hears of
    /// its release: by the event's own effect, or else by a chore.
    pub(in crate::commit) fn note_locks(&mut self, events: &[HistoryEvent]) {
        for event in events {
            let untold = match event {
                HistoryEvent::LockRequested { step, entities, .. } => {
                    let (execution, step) = (self.execution, *step);
                    let section = entities.first().cloned().map(|first| Section { execution, step, first });
                    std::mem::replace(&mut self.lock, section)
                }
                HistoryEvent::LockReleased { lock, entity, .. } => {
                    self.lock.take_if(|own| own.step == *lock).filter(|own| own.first != *entity)
                }
                _ => None,
            };
            self.chores.extend(untold.map(Chore::Release));
        }
    }
}
