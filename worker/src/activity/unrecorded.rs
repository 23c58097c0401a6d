//! Remembers the results that this worker has yet to get into the store.
//!
//! If a lease runs out meanwhile, as in an outage, the worker may claim its own task again. It then reports the
//! result that it has, and does not run the activity a second time. A failure is not remembered, since another worker
//! may have run the activity in between, and succeeded.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use outlast_core::{
    HistoryEvent, InstanceId,
    backend::{Key, Token},
};
use parking_lot::Mutex;

/// How many results are kept after the store has refused them, and how many bytes of them.
const MOST_REFUSED: usize = 1024;
const MOST_REFUSED_BYTES: usize = 64 << 20;

#[derive(Clone, Default)]
pub(crate) struct Unrecorded(Arc<Mutex<Results>>);

#[derive(Default)]
struct Results {
    /// Those that are still being sent each hold an activity's slot, which is their bound.
    by_task: HashMap<(InstanceId, Key), (Token, AttemptId, HistoryEvent)>,
    /// Oldest first, with their sizes.
    refused: VecDeque<(Entry, usize)>,
    refused_bytes: usize,
}

/// An attempt's idempotency key and its number. A rewind can send another attempt under the same task.
pub(super) type AttemptId = (String, u32);

struct Entry {
    task: (InstanceId, Key),
    token: Token,
}

/// Keeps a result remembered until it is dropped.
pub(super) struct Remembered(Unrecorded, Option<Entry>);

impl Unrecorded {
    pub(super) fn remember(
        &self,
        task: (InstanceId, Key),
        token: Token,
        attempt: AttemptId,
        outcome: HistoryEvent,
    ) -> Remembered {
        self.0.lock().by_task.insert(task.clone(), (token, attempt, outcome));
        Remembered(self.clone(), Some(Entry { task, token }))
    }

    pub(super) fn has(&self, task: &(InstanceId, Key)) -> bool {
        self.0.lock().by_task.contains_key(task)
    }

    pub(super) fn recall(&self, task: &(InstanceId, Key), attempt: &AttemptId) -> Option<HistoryEvent> {
        self.0
            .lock()
            .by_task
            .get(task)
            .filter(|(_, own, _)| own == attempt)
            .map(|(.., outcome)| outcome.clone())
    }
}

impl Results {
    /// A later delivery's result stays.
    fn forget(&mut self, Entry { task, token }: &Entry) {
        if self.by_task.get(task).is_some_and(|(own, ..)| own == token) {
            self.by_task.remove(task);
        }
    }
}

impl Remembered {
    /// The store has refused the result, perhaps because of a claim that this worker has yet to hear of.
    pub(super) fn keep(mut self) {
        let (Some(entry), results) = (self.1.take(), &mut *self.0.0.lock()) else { return };
        let Some((.., HistoryEvent::ActivityCompleted { output, .. })) = results.by_task.get(&entry.task)
        else {
            return;
        };
        let bytes = output.text().map_or(0, str::len);
        results.refused.push_back((entry, bytes));
        results.refused_bytes += bytes;
        while (results.refused.len() > MOST_REFUSED || results.refused_bytes > MOST_REFUSED_BYTES)
            && let Some((oldest, bytes)) = results.refused.pop_front()
        {
            results.refused_bytes -= bytes;
            results.forget(&oldest);
        }
    }
}

impl Drop for Remembered {
    fn drop(&mut self) {
        if let Some(entry) = &self.1 {
            self.0.0.lock().forget(entry);
        }
    }
}
