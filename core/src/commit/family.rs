//! What a parent owes its children: ending those that are bound to it, and rejoining them after a rewind.
//!
//! Each is a task, so that a deep family costs no deep recursion. Either can run twice.

use super::{Command, NewInstance, children, create, effect::link, parcel::Parcel, steer};
use crate::{
    ExecutionId, HistoryEvent, InstanceId, Parent, ParentEnd, Status,
    backend::{Change, Expect, Key, Op},
    format::{Message, Record},
    history::{HistoryReader, Position},
    store::{Fault, Store},
};

async fn read(store: &Store, id: &InstanceId) -> Result<Option<Record>, Fault> {
    Ok(store
        .instance(id)
        .await?
        .and_then(|stored| Record::read(&stored).ok())
        .filter(|record| !record.is_purging()))
}

/// Cancels or terminates the children that are to end with the instance that began with `parent`, or with
/// any that has had the id.
pub(super) async fn end_children(
    store: &Store,
    id: &InstanceId,
    parent: Option<ExecutionId>,
) -> Result<(), Fault> {
    let mut first = Key::MIN;
    loop {
        let page = children(store, id, first).await?;
        let Some((last, ..)) = page.last() else { return Ok(()) };
        first = last.next();
        // A parent that is running was rewound, or has the id anew.
        let running = read(store, id).await?.filter(Record::is_open).map(|record| record.execution);
        let has_ended = |of: &Parent| {
            parent.is_none_or(|parent| parent.same_start(of.execution))
                && running.is_none_or(|running| !running.same_start(of.execution))
        };
        for (_, child, execution) in page {
            let Some(record) = read(store, &child).await?.filter(Record::is_open) else { continue };
            let command = match record.terms.on_parent_end() {
                ParentEnd::RunOn => continue,
                ParentEnd::Cancel => Command::Cancel,
                ParentEnd::Terminate => Command::Terminate(Default::default()),
            };
            if record.parent.as_ref().is_some_and(has_ended) {
                steer(store, &child, Some(execution), &command).await?;
            }
        }
    }
}

/// Sees to it that the child which is scheduled at `place` gives its parent an outcome. One that has completed
/// sends its result again, one that has failed is rewound, and one that is gone or was stopped starts anew.
///
/// `guard` is an op that applies only while the caller's task is still its own.
pub(super) async fn rejoin(
    store: &Store,
    id: &InstanceId,
    execution: ExecutionId,
    place: Position,
    guard: Op,
) -> Result<(), Fault> {
    let Some(own) = read(store, id).await?.filter(|own| own.is_open() && own.execution == execution) else {
        return Ok(());
    };
    let scheduled = HistoryReader::new(store, id, execution, &own.log, place).one().await?;
    let step = scheduled.new_step().unwrap_or_default();
    let parent = Parent { instance: id.clone(), execution, step };
    let Some(new) = NewInstance::child(scheduled, parent.clone()) else { return Ok(()) };
    let tell = async |event| {
        let mut parcel = Parcel::message(store, id, &Message::new(store.now(), Some(execution), event));
        if parcel.deliver(store, Some(guard.clone())).await?
            || read(store, id).await?.is_none_or(|own| !own.is_open())
        {
            return Ok(());
        }
        Err(Fault::Lost)
    };
    let guarded = async |ops: Option<Op>| {
        let change = Change::new(id.clone(), Expect::Any).op(guard.clone()).ops(ops);
        if store.applied(change).await? { Ok(()) } else { Err(Fault::Lost) }
    };

    if let Some(child) = read(store, &new.id).await?.filter(|child| child.parent == new.parent) {
        guarded(Some(link(&new.id, child.execution))).await?;
        match (child.status(), child.last_event()) {
            (Status::Completed, Some(last)) => {
                let last =
                    HistoryReader::new(store, &new.id, child.execution, &child.log, last).one().await?;
                let HistoryEvent::Completed { output } = last else { return Ok(()) };
                return tell(HistoryEvent::ChildCompleted { step, output }).await;
            }
            (Status::Failed, _) if child.undone.len() < crate::limits::REWINDS => {
                return steer(store, &new.id, Some(child.execution), &Command::Rewind).await.map(drop);
            }
            (_, Some(_)) => _ = steer(store, &new.id, Some(child.execution), &Command::Purge).await?,
            (_, None) => return Ok(()),
        }
    }
    guarded(None).await?;
    match create(store, &new).await? {
        Ok(child) => guarded(Some(link(&new.id, child))).await,
        Err(holder) if holder.parent == new.parent => guarded(Some(link(&new.id, holder.execution))).await,
        Err(_) => tell(new.id_taken(step)).await,
    }
}
