//! Ends the children that are bound to a parent which has ended.
//!
//! It is a task, so that a deep family costs no deep recursion. It can run twice.

use super::{Command, children, steer};
use crate::{
    ExecutionId, InstanceId, Parent, ParentEnd,
    backend::Key,
    format::Record,
    store::{Fault, Store},
};

pub(super) async fn read(store: &Store, id: &InstanceId) -> Result<Option<Record>, Fault> {
    Ok(Record::read_if_sound(store.instance(id).await?.as_ref())?.filter(|record| !record.is_purging()))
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
