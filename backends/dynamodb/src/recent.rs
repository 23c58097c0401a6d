//! What this process has just done to the queues, which their index may not show yet.
//!
//! With it, new work is claimed at once, and no write is wasted on an item that has just been claimed.
//! It only steers the choice of items: the condition on the table decides every claim.

use std::{collections::HashMap, time::Duration};

use outlast_core::{
    InstanceId,
    backend::{Millis, Queue},
};
use tokio::time::Instant;

use crate::item::Part;

/// Longer than an index usually lags.
const MEMORY: Duration = Duration::from_secs(1);
const MOST_NOTES: usize = 2048;

/// A head or a task.
pub(crate) type Queued = (InstanceId, Part);

/// An item that was written, with its queue and due time if nobody holds it and they are known.
pub(crate) struct Move {
    pub(crate) item: Queued,
    pub(crate) to: Option<(Queue, Millis)>,
}

struct Note {
    queue: Queue,
    due: Millis,
    /// Whether a claim was tried on the item as it stood at `due`.
    tried: bool,
    at: Instant,
}

#[derive(Default)]
pub(crate) struct Recent(HashMap<Queued, Note>);

impl Recent {
    /// Takes note of a write that was `sent` at that time, and has been applied.
    pub(crate) fn record(&mut self, moves: Vec<Move>, sent: Instant) {
        self.forget_old();
        for Move { item, to } in moves {
            let tried = self.0.get(&item).filter(|note| note.tried);
            match to {
                // A claim found it in the index before the write's reply came.
                Some((_, due)) if tried.is_some_and(|note| note.due == due && note.at >= sent) => {}
                Some((queue, due)) => self.note(item, queue, due, false),
                None if tried.is_some() => {}
                None => drop(self.0.remove(&item)),
            }
        }
    }

    /// The items just queued, with their queues and due times.
    pub(crate) fn queued(&mut self) -> impl Iterator<Item = (&Queue, Millis, &Queued)> {
        self.forget_old();
        self.0.iter().filter(|(_, note)| !note.tried).map(|(item, note)| (&note.queue, note.due, item))
    }

    /// Whether to try a claim on `item`, which is so once for each time that it is seen to be due.
    pub(crate) fn begin_claim(&mut self, item: &Queued, queue: &Queue, due: Millis) -> bool {
        let is_new =
            !self.0.get(item).is_some_and(|note| note.tried && note.due == due && note.queue == *queue);
        if is_new {
            self.note(item.clone(), queue.clone(), due, true);
        }
        is_new
    }

    fn note(&mut self, item: Queued, queue: Queue, due: Millis, tried: bool) {
        if self.0.len() < MOST_NOTES || self.0.contains_key(&item) {
            self.0.insert(item, Note { queue, due, tried, at: Instant::now() });
        }
    }

    fn forget_old(&mut self) {
        let now = Instant::now();
        self.0.retain(|_, note| now - note.at < MEMORY);
    }
}
