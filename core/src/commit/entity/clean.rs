//! Removes an entity that holds nothing, and releases a lock whose holder is gone.
//!
//! A message can land at any time and changes no revision. So the entity is first closed to messages, and is
//! removed only if its inbox is empty after that. A sender that finds it closed finishes the job, and sends again.

use super::locks::is_orphaned;
use crate::{
    InstanceId, Payload, Status,
    backend::{Scan, Section},
    commit::{MOST_RACES, Owner, contended, owner::Grip, parcel::Parcel},
    entity::Mail,
    format::{Chore, Duty, Ending, Message, Record},
    history::Position,
    store::{Fault, Store},
};

/// What to do to an entity.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cleaning {
    /// Delete its state first.
    pub deletes_state: bool,
    /// Remove it if it has no state, no lock and no message.
    pub removes: bool,
    /// Release its lock if the holder no longer wants that.
    pub releases: bool,
}

/// What came of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tidied {
    /// Whether it had a state, which is deleted.
    pub is_deleted: bool,
    /// Whether it is removed.
    pub is_removed: bool,
    /// Whether it was sent a release.
    pub is_released: bool,
}

/// Carries out `cleaning`, with no worker.
pub async fn clean(store: &Store, id: &InstanceId, cleaning: Cleaning) -> Result<Tidied, Fault> {
    let mut tidied = Tidied::default();
    for attempt in 0..MOST_RACES {
        let Some(stored) = store.instance(id).await? else { return Ok(tidied) };
        let mut entity = Owner::read(store, &stored)?;
        match entity.clean(cleaning, &mut tidied).await {
            Err(Fault::Lost) => drop(store.back_off(attempt).await),
            done => return done.map(|()| tidied),
        }
    }
    Err(contended(id))
}

impl Owner {
    async fn clean(&mut self, cleaning: Cleaning, tidied: &mut Tidied) -> Result<(), Fault> {
        let Some(mut standing) = self.record.entity.clone() else { return Ok(()) };
        if cleaning.deletes_state && standing.has_state() && !tidied.is_deleted {
            standing.set_state(&self.store, self.record.execution, Payload::default());
            let mut next = Record { entity: Some(standing.clone()), ..self.next_record(self.store.now()) };
            next.chores = vec![Chore::Tidy];
            self.write(Some(next), Vec::new(), true).await?;
            tidied.is_deleted = true;
            self.settle(true).await?;
        }
        match standing.holder() {
            Some(holder) if cleaning.releases && is_orphaned(&self.store, holder).await? => {
                let release = Message::mail(self.store.now(), Mail::Release(holder.clone(), self.id.clone()));
                tidied.is_released =
                    Parcel::message(&self.store, &self.id, &release).deliver(&self.store, None).await?;
            }
            None if cleaning.removes && !standing.has_state() && standing.backlog() == 0 => {
                if !self.record.has_duty() && !self.has_messages().await? {
                    let at = self.record.updated_at;
                    let ending = Some(Ending {
                        status: Status::Completed,
                        at,
                        event: Position::default(),
                        manner: None,
                    });
                    let next =
                        Record { ending, duty: Some(Duty::Retire), stall: None, ..self.record.clone() };
                    self.write(Some(next), Vec::new(), true).await?;
                }
                if self.record.duty == Some(Duty::Retire) {
                    tidied.is_removed = self.retire(false).await?;
                }
            }
            _ => {}
        }
        self.release().await
    }

    async fn has_messages(&self) -> Result<bool, Fault> {
        Ok(!self.store.scan(Section::Inbox, Scan::new(self.id.clone(), 1).keys_only()).await?.is_empty())
    }

    /// Removes an entity that is closed, or opens it again. Returns whether it is removed. Receipts and the parts
    /// of messages stay, because they have tasks of their own to sweep them.
    pub(in crate::commit) async fn retire(&mut self, keep: bool) -> Result<bool, Fault> {
        if self.has_messages().await? {
            let next = Record { ending: None, duty: None, stall: None, ..self.record.clone() };
            return self.write(Some(next), Vec::new(), keep).await.map(|()| false);
        }
        // A move of the hub copies nothing that has no head.
        self.save_keys().await?;
        let removals = self.remove_spent_pages().await?;
        self.write_all(None, removals, true).await?;
        if !self.store.applied(self.fenced()?.delete()).await?
            && self.store.instance(&self.id).await?.is_some()
        {
            return Err(Fault::Lost);
        }
        self.grip = Grip::Gone;
        Ok(true)
    }
}
