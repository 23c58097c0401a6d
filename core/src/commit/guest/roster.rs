//! The names that Rust workers have registered in a hub.
//!
//! A guest that states no filter asks for every name, and fails the work that it has no code for. So the sidecar
//! keeps these names from it. They stay on the roster, because Rust's work must wait while its workers are down.
//!
//! It also has entities' operations, which tells one that a release has lost from one that never existed.

use std::collections::BTreeSet;

use uuid::Uuid;

use crate::{
    InstanceId,
    backend::{Change, Expect, Key, Op, Scan, Section},
    commit::plan,
    schedule,
    store::{Fault, Store},
};

/// How many entries a worker looks through for its own. It writes those that it does not find.
const SCAN: usize = 4096;
/// The group of entities' operations, which follows those of each [`Kind`].
const OPERATIONS: i64 = 4;

/// What sort of code a name stands for. The numbers are the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// An orchestration.
    Orchestration = 1,
    /// An activity.
    Activity = 2,
    /// An entity.
    Entity = 3,
}

/// The hub's own id, which the roster, the dead letters and the idempotency keys of purged instances lie under. It
/// has no head, and is no name for an instance or a schedule.
pub fn holder() -> InstanceId {
    InstanceId::generated(schedule::PREFIX.to_owned())
}

/// The place on the roster for `name` in a task queue.
pub fn entry(kind: Kind, queue: &str, name: &str) -> Key {
    place(kind as i64, queue, name)
}

/// The place on the roster for an operation of the entities called `entity`, which is in lower case.
pub fn operation_entry(entity: &str, operation: &str) -> Key {
    place(OPERATIONS, entity, operation)
}

fn place(group: i64, scope: &str, name: &str) -> Key {
    let digest = Uuid::new_v5(&Uuid::new_v5(&Uuid::nil(), scope.as_bytes()), name.as_bytes());
    Key::new(group, digest.as_u64_pair().0.cast_signed() & i64::MAX)
}

/// Adds those of `entries` that are missing.
pub async fn enrol(store: &Store, mut entries: BTreeSet<Key>) -> Result<(), Fault> {
    if entries.is_empty() {
        return Ok(());
    }
    let known = Scan::new(holder(), SCAN).range(Key::MIN, Key::new(OPERATIONS, i64::MAX)).keys_only();
    for page in store.scan(Section::Pages, known).await? {
        entries.remove(&page.key);
    }
    let pages = entries.into_iter().map(|entry| Op::PutPage(entry, Default::default())).collect();
    for batch in plan::batches(pages, store.limits()) {
        store.write(Change::new(holder(), Expect::Any).ops(batch)).await?;
    }
    Ok(())
}

/// Whether `entry` is there.
pub async fn has(store: &Store, entry: Key) -> Result<bool, Fault> {
    Ok(!store.scan(Section::Pages, Scan::new(holder(), 1).range(entry, entry).keys_only()).await?.is_empty())
}
