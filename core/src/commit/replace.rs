//! Puts a new instance in the place of another, whose history stays as an earlier execution.

use super::{MOST_RACES, NewInstance, Owner, contended, family, links::link, parcel::Parcel};
use crate::{
    ExecutionId, HistoryEvent, InstanceId, Status,
    backend::{Change, Expect, Op},
    format::{Abandoning, Chore, Content, Duty, Message, Record, Stopping, keys},
    store::Fault,
    watch::{Closing, meters},
};

impl Owner {
    /// One write swaps the records. What is left of the old instance is cleared after it.
    pub(super) async fn replace(
        &mut self,
        new: &NewInstance,
        tried: &mut Vec<ExecutionId>,
    ) -> Result<ExecutionId, Fault> {
        self.settle(true).await?;
        if let Some(&mine) = tried.iter().find(|mine| mine.same_start(self.record.execution)) {
            return Ok(mine);
        }
        if self.record.takes_late_outcomes() {
            self.record_late_outcomes().await?;
        }
        let (mut parcel, mut next) = Parcel::start(&self.store, &new.after(&self.record)?);
        let (mut old, execution) = (self.record.clone(), next.execution);
        tried.push(execution);
        take_over(&mut next, &old, new);

        // A reader of an earlier execution knows its end by its last event, and finds all of it in pages.
        let (mut pages, _) = self.paginate(&mut old, &[HistoryEvent::Replaced { at: next.created_at }]);
        pages.extend(old.tail_as_page());
        let barrier = Message {
            content: Content::Barrier(execution),
            ..Message::new(next.created_at, None, HistoryEvent::CancelRequested {})
        };
        let cut_short = old.is_open().then(|| self.next_record(next.created_at));
        if let Some(parent) = &next.parent {
            self.change_links(&parent.instance, link(&self.id, execution)).await?;
        }
        let mut written = Err(Fault::Lost);
        if parcel.upload(&self.store, Expect::Revision(self.revision)).await? {
            let ops = parcel.change.ops.iter().cloned().chain([Op::Post(barrier.encode())]).collect();
            written = match self.stage(pages, ops).await {
                Ok(ops) => self.write(Some(next), ops, true).await,
                Err(fault) => Err(fault),
            };
        }
        if matches!(written, Err(Fault::Lost)) {
            parcel.abandon(&self.store).await?;
        }
        written?;
        if let Some(old) = &cut_short {
            Closing::REPLACED.report(&self.id, old);
        }
        meters::started(&self.record.name);
        if let Some(parent) = old.parent.filter(|_| self.record.parent.is_some()) {
            self.change_links(&parent.instance, Op::RemovePage(keys::link(old.execution))).await?;
        }
        Ok(execution)
    }

    /// Changes a parent's links to its children, unless it is gone.
    async fn change_links(&self, parent: &InstanceId, op: Op) -> Result<(), Fault> {
        for _ in 0..MOST_RACES {
            let Some(guard) = family::guard(&self.store, parent, |record| !record.is_purging()).await? else {
                return Ok(());
            };
            if self.store.applied(Change::new(parent.clone(), guard).op(op.clone())).await? {
                return Ok(());
            }
        }
        Err(contended(parent))
    }
}

/// Gives the record of a new instance what it must know of the one before, and the work of ending that one.
fn take_over(next: &mut Record, old: &Record, new: &NewInstance) {
    next.duty = Some(Duty::Clear(old.parent.clone().filter(|_| old.is_open())));
    (next.binds_children, next.may_abandon_children) = (old.binds_children, old.may_abandon_children);
    next.earlier_starts = old.earlier_starts.iter().copied().chain([old.execution]).collect();

    let mut chores = Vec::new();
    if old.is_open() {
        chores.push(Chore::StopCalls(old.execution, Stopping::All));
        chores.extend(old.last_chores());
    }
    let abandoning = match old.status() {
        _ if !new.is_successor() => Some(Abandoning::Descendants),
        Status::Completed => None,
        _ => Some(Abandoning::All),
    };
    let abandoning = abandoning.filter(|_| old.may_abandon_children || old.binds_children);
    chores.extend(abandoning.map(|abandoning| Chore::AbandonChildren(old.execution, abandoning)));
    next.chores.splice(..0, chores);
    next.inherit_events(old);
    next.forget_old_starts();
}
