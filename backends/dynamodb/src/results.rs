//! Sending in one transaction the results that wait for the same instance.
//!
//! Writes to an instance go one at a time, so a wide fan-out would otherwise pay a read and a transaction
//! for each result, in a row.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use outlast_core::{
    InstanceId,
    backend::{Change, Chunk, Expect, Head, Op, StoreError},
};
use tokio::sync::oneshot;

use crate::{
    error::unavailable,
    store::{Shared, limits},
};

/// The positions of the changes that were refused, or `None` if the result must be sent alone.
type Answer = Result<Option<Vec<usize>>, StoreError>;

struct Waiting {
    chunk: Chunk,
    reply: oneshot::Sender<Answer>,
}

/// The results that wait for each instance. Each belongs to a call of `write`, which is the bound.
#[derive(Default)]
pub(crate) struct Results(HashMap<InstanceId, VecDeque<Waiting>>);

impl Results {
    /// Takes as many from the front as one transaction holds.
    fn take(&mut self, id: &InstanceId) -> Vec<Waiting> {
        let Some(mut line) = self.0.remove(id) else { return Vec::new() };
        line.retain(|waiting| !waiting.reply.is_closed());
        let (mut items, mut bytes) = (1, 0);
        let fitting = line.iter().take_while(|Waiting { chunk, .. }| {
            (items, bytes) = (items + chunk.items() - 1, bytes + chunk.size());
            items <= limits().items_per_write() && bytes <= limits().bytes_per_write()
        });
        let count = fitting.count();
        let taken = line.drain(..count).collect();
        if !line.is_empty() {
            self.0.insert(id.clone(), line);
        }
        taken
    }
}

impl Shared {
    /// Applies `chunk` together with others, if it is a result.
    pub(crate) async fn apply_as_result(self: &Arc<Self>, chunk: &Chunk) -> Answer {
        let [change] = chunk.changes() else { return Ok(None) };
        if !is_result(change) {
            return Ok(None);
        }
        let (id, (reply, answer)) = (change.instance.clone(), oneshot::channel());
        self.results
            .lock()
            .0
            .entry(id.clone())
            .or_default()
            .push_back(Waiting { chunk: chunk.clone(), reply });
        // In a task of its own, so that a caller who gives up does not leave the others in doubt.
        tokio::spawn(self.clone().send_results(id));
        answer.await.unwrap_or_else(|_| Err(unavailable("the runtime shut down during a write")))
    }

    async fn send_results(self: Arc<Self>, id: InstanceId) {
        let _turn = self.locks.lock(&id).await;
        let batch = self.results.lock().take(&id);
        if batch.is_empty() {
            return;
        }
        let ops =
            batch.iter().flat_map(|waiting| waiting.chunk.changes()).flat_map(|change| change.ops.clone());
        let merged = Chunk::from(Change::new(id, Expect::Open).ops(ops));
        let applied = match merged.validate(limits()) {
            Ok(()) => self.apply(merged.changes()).await,
            Err(error) => Err(error),
        };
        let answer = match applied {
            // Nothing was stored, and one result may be to blame. It must not fail the others.
            Ok(refused) if batch.len() > 1 && !refused.is_empty() => Ok(None),
            Err(StoreError::Rejected(_)) if batch.len() > 1 => Ok(None),
            applied => applied.map(Some),
        };
        batch.into_iter().for_each(|waiting| _ = waiting.reply.send(answer.clone()));
    }
}

/// Whether `change` only finishes tasks and posts messages. Such changes can be joined end to end.
fn is_result(change: &Change) -> bool {
    matches!((change.expect, &change.head), (Expect::Open, Head::Keep))
        && change.ops.iter().all(|op| matches!(op, Op::Post(_) | Op::FinishTask(..)))
        && change.ops.iter().any(|op| matches!(op, Op::FinishTask(..)))
}
