//! The entity that the cases on entities share: a list of texts.

use outlast_client::EntitySummary;
use outlast_worker::{Entity, EntityContext, Failure, Operation, Result, WorkerBuilder};

use crate::rig::Rig;

pub(super) type List = Vec<String>;

pub(super) const LIST: Entity<List> = Entity::new("List");
/// Returns the new length.
pub(super) const PUSH: Operation<List, String, usize> = LIST.operation("push");
pub(super) const READ: Operation<List, (), List> = LIST.operation("read");
pub(super) const CLEAR: Operation<List, (), ()> = LIST.operation("clear");
/// Pushes a text, and signals the list with the key given to do so too.
pub(super) const RELAY: Operation<List, (String, String), usize> = LIST.operation("relay");
/// Does as [`RELAY`], and then fails, or panics if it is asked to.
pub(super) const SPOIL: Operation<List, bool, ()> = LIST.operation("spoil");

pub(super) fn push(list: &mut EntityContext<List>, text: String) -> Result<usize> {
    let mut texts = list.get()?.unwrap_or_default();
    texts.push(text);
    list.set(&texts).map(|()| texts.len())
}

fn relay(list: &mut EntityContext<List>, (key, text): (String, String)) -> Result<usize> {
    list.signal(PUSH.key(key), text.clone())?;
    push(list, text)
}

pub(super) fn lists(worker: WorkerBuilder) -> WorkerBuilder {
    worker
        .operation(PUSH, push)
        .operation(RELAY, relay)
        .operation(READ, |list, ()| Ok(list.get()?.unwrap_or_default()))
        .operation(CLEAR, |list, ()| {
            list.delete();
            Ok(())
        })
        .operation(SPOIL, |list, panics| {
            relay(list, (list.key().to_owned(), "spoilt".to_owned()))?;
            assert!(!panics, "as planned");
            Err(Failure::new("Spoilt", "as planned"))
        })
}

pub(super) async fn signal(rig: &Rig, key: &str, text: impl ToString) {
    rig.client.entities().signal(PUSH.key(key), text.to_string()).await.unwrap();
}

/// Waits until a list has at least this many texts.
pub(super) async fn grown_to(rig: &Rig, key: &str, length: usize) -> List {
    let read = || async { rig.client.entities().state(LIST.key(key)).await.unwrap() };
    rig.until((key, length), || async { read().await.filter(|list| list.len() >= length) }).await
}

pub(super) async fn summary_when(
    rig: &Rig,
    key: &str,
    is_it: impl Fn(&EntitySummary) -> bool,
) -> EntitySummary {
    let read = || async { rig.client.entities().get(LIST.key(key)).await.unwrap() };
    rig.until(("the entity", key), || async { read().await.filter(&is_it) }).await
}
