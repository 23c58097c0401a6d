//! The hub's list of queues. An index cannot name its partitions, so a queue is entered before its first use.

use std::collections::{BTreeMap, BTreeSet};

use aws_sdk_dynamodb::types::ReturnValue;
use outlast_core::backend::{Queue, QueueQuery, StoreError};
use tokio::time::Instant;
use uuid::Uuid;

use crate::{
    expression::Expression,
    item::{number, primary_key, queue_name, text},
    store::{POLL_INTERVAL, Shared},
    table::Query,
};

const MOST_REMEMBERED: usize = 10_000;

/// What this process knows of the list. Entries are never removed, so what it knows stays true.
#[derive(Default)]
pub(crate) struct Registry {
    /// Each queue, with the most shards that any process writes to.
    shards: BTreeMap<Queue, u8>,
    /// When `shards` was last made complete.
    read_at: Option<Instant>,
}

impl Registry {
    pub(crate) fn shards(&self, queue: &Queue) -> u8 {
        self.shards.get(queue).copied().unwrap_or(0)
    }

    fn learn(&mut self, queue: Queue, shards: u8) {
        if self.shards.len() >= MOST_REMEMBERED {
            *self = Self::default();
        }
        raise(&mut self.shards, queue, shards);
    }
}

impl Shared {
    pub(crate) async fn register(&self, queues: BTreeSet<Queue>) -> Result<(), StoreError> {
        for queue in queues {
            if self.registry.lock().shards(&queue) >= self.shards {
                continue;
            }
            // A route can be longer than a sort key.
            let name = queue_name(&queue);
            let sort_key = format!("{}#{}", Uuid::new_v5(&Uuid::nil(), name.as_bytes()), self.shards);
            let mut entry = Expression::default();
            entry.set("queue", text(name));
            entry.set("shards", number(self.shards));
            self.table.update(primary_key(self.hub.as_str(), sort_key), &entry, ReturnValue::None).await?;
            self.registry.lock().learn(queue, self.shards);
        }
        Ok(())
    }

    /// The queues that `query` covers and that have ever been used, with the number of shards of each.
    pub(crate) async fn registered(&self, query: &QueueQuery) -> Result<BTreeMap<Queue, u8>, StoreError> {
        let mut queues = BTreeMap::new();
        let is_fresh = self.registry.lock().read_at.is_some_and(|at| at.elapsed() < POLL_INTERVAL);
        if !is_fresh {
            let (mut keys, began) = (Expression::default(), Instant::now());
            keys.require("#pk = ?", [text(self.hub.as_str())]);
            for entry in self.table.query(Query { keys, limit: usize::MAX, ..Query::default() }).await? {
                raise(&mut queues, entry.queue(0)?, entry.number("shards")?);
            }
            let mut registry = self.registry.lock();
            registry.read_at = Some(began);
            queues.iter().for_each(|(queue, shards)| registry.learn(queue.clone(), *shards));
        }
        queues.extend(self.registry.lock().shards.clone());
        queues.retain(|queue, _| query.covers(&queue.route));
        Ok(queues)
    }
}

fn raise(queues: &mut BTreeMap<Queue, u8>, queue: Queue, shards: u8) {
    let known = queues.entry(queue).or_default();
    *known = shards.max(*known);
}
