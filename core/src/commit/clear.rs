//! Removes what an instance no longer needs: after it ends, after it is replaced, and when it is purged.

use super::{Owner, family, intake, owner::Grip, plan::Room};
use crate::{
    backend::{Change, Chunk, Expect, Key, Op, Scan, Section},
    format::{Content, Duty, Message, Record, keys, route},
    store::Fault,
};

/// How many keys to read at once.
const SCAN: usize = 1024;

impl Owner {
    /// Throws away the messages that reached an instance as it ended, and releases it.
    pub async fn discard_mail(&mut self) -> Result<(), Fault> {
        self.clear_messages(Key::MIN, Key::MAX).await?;
        self.release().await
    }

    /// Stops the activities and empties the inbox of an instance that was terminated or replaced.
    pub(super) async fn clear(&mut self, keep: bool) -> Result<(), Fault> {
        self.clear_tasks(false).await?;
        self.clear_messages(Key::new(1, 0), Key::MAX).await?;
        // The barrier goes last, so that whoever takes over after a crash still knows where to stop.
        let barrier = self.clear_messages(Key::MIN, Key::new(0, i64::MAX)).await?;
        let next = Record { duty: None, stall: None, ..self.record.clone() };
        self.write(Some(next), barrier.map(Op::RemoveMessage).into_iter().collect(), keep).await
    }

    /// Removes messages up to this instance's barrier, and returns the barrier's key if there is one.
    async fn clear_messages(&mut self, mut first: Key, last: Key) -> Result<Option<Key>, Fault> {
        loop {
            let entries =
                self.store.scan(Section::Inbox, Scan::new(self.id.clone(), SCAN).range(first, last)).await?;
            let (mut ops, mut barrier) = (Vec::new(), None);
            for entry in &entries {
                match Message::decode(&entry.body).map(|message| message.content) {
                    Ok(Content::Barrier(of)) if of == self.record.execution && self.record.is_open() => {
                        barrier = Some(entry.key);
                        break;
                    }
                    Ok(content) => ops.extend(intake::removal(entry.key, &content)),
                    // It may be the barrier, or come after it.
                    Err(sealed @ Fault::Sealed(_)) if self.record.is_open() => return Err(sealed),
                    Err(_) => ops.push(Op::RemoveMessage(entry.key)),
                }
                first = entry.key;
            }
            self.write_all(None, ops, true).await?;
            if barrier.is_some() || entries.len() < SCAN {
                return Ok(barrier);
            }
        }
    }

    /// Removing a running activity's task takes its lease, which is how it learns to stop.
    async fn clear_tasks(&mut self, sweeps_too: bool) -> Result<(), Fault> {
        self.clear_tasks_between(Key::MIN, Key::MAX, sweeps_too).await
    }

    /// Removes what a failed execution has left under way, before a rewind sends out the steps that still count.
    /// A late message could fail it again or overtake an event, and a task could be that of a forgotten step.
    pub(super) async fn clear_execution(&mut self) -> Result<(), Fault> {
        let execution = self.record.execution;
        self.clear_tasks_between(keys::activity(execution, 0), keys::activity(execution, u32::MAX), true)
            .await?;
        self.clear_messages(Key::MIN, Key::MAX).await.map(drop)
    }

    async fn clear_tasks_between(
        &mut self,
        mut first: Key,
        last: Key,
        sweeps_too: bool,
    ) -> Result<(), Fault> {
        loop {
            let tasks =
                self.store.tasks(Scan::new(self.id.clone(), SCAN).range(first, last).keys_only()).await?;
            let doomed = tasks.iter().filter(|task| sweeps_too || !route::is_engine(&task.route));
            let ops = doomed.map(|task| Op::RemoveTask(task.key)).collect();
            self.write_all(None, ops, true).await?;
            match tasks.last() {
                Some(task) if tasks.len() == SCAN => first = task.key.next(),
                _ => return Ok(()),
            }
        }
    }

    /// Removes an instance that has ended. A large one is first marked, so that no start mixes with its remains.
    pub(super) async fn purge(&mut self) -> Result<(), Fault> {
        self.settle(true).await?;
        if self.grip == Grip::Gone {
            return Ok(());
        }
        // The task for this may not have run yet, and is about to be removed.
        if self.record.binds_children {
            family::end_children(&self.store, &self.id, None).await?;
        }
        // Pages before tasks: any part of an upload that is seen then has its task seen too.
        let mut ops = self.removals(Section::Pages, Key::MIN).await?.0;
        let whole =
            ops.len() < SCAN && self.store.tasks(Scan::new(self.id.clone(), 1).keys_only()).await?.is_empty();
        if whole {
            let (messages, more) = self.removals(Section::Inbox, Key::MIN).await?;
            ops.extend(messages);
            let mut room = Room::new(self.store.limits());
            room.items -= 2 * usize::from(self.record.parent.is_some());
            if more.is_none() && room.admit(&ops) {
                return self.delete(ops).await;
            }
        }
        let next = Record { duty: Some(Duty::Purge), ..self.record.clone() };
        self.write(Some(next), Vec::new(), true).await?;
        self.finish_purge().await
    }

    pub(super) async fn finish_purge(&mut self) -> Result<(), Fault> {
        self.clear_tasks(true).await?;
        for section in [Section::Inbox, Section::Pages] {
            let mut from = Some(Key::MIN);
            while let Some(first) = from {
                let ops;
                (ops, from) = self.removals(section, first).await?;
                self.write_all(None, ops, true).await?;
            }
        }
        self.delete(Vec::new()).await
    }

    /// The removal of one read's worth of entries, and where to read next.
    async fn removals(&self, section: Section, first: Key) -> Result<(Vec<Op>, Option<Key>), Fault> {
        let scan = Scan::new(self.id.clone(), SCAN).range(first, Key::MAX).keys_only();
        let entries = self.store.scan(section, scan).await?;
        let remove = if section == Section::Pages { Op::RemovePage } else { Op::RemoveMessage };
        let next = entries.last().filter(|_| entries.len() == SCAN).map(|entry| entry.key.next());
        Ok((entries.iter().map(|entry| remove(entry.key)).collect(), next))
    }

    async fn delete(&mut self, ops: Vec<Op>) -> Result<(), Fault> {
        let unlink = self.record.parent.as_ref().map(|parent| {
            Change::new(parent.instance.clone(), Expect::Any)
                .op(Op::RemovePage(keys::link(self.record.execution)))
        });
        let chunk = Chunk::new([self.fenced()?.delete().ops(ops)].into_iter().chain(unlink));
        if !self.store.applied(chunk).await? && self.store.instance(&self.id).await?.is_some() {
            return Err(Fault::Lost);
        }
        self.grip = Grip::Gone;
        Ok(())
    }
}
