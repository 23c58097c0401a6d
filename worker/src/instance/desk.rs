//! The fast path: an activity hands its result straight to the task that holds its instance.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use outlast_core::InstanceId;
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::activity::Finished;

/// What goes on in this worker for each instance.
#[derive(Clone, Default)]
pub(crate) struct Desks(Arc<Mutex<HashMap<InstanceId, Presence>>>);

#[derive(Default)]
struct Presence {
    /// Each result in it holds an activity's slot or is of a local activity, which is the channel's bound.
    holder: Option<UnboundedSender<Finished>>,
    activities: usize,
}

/// Where the holder of an instance receives results.
pub(super) struct Desk {
    desks: Desks,
    id: InstanceId,
    pub(super) results: UnboundedReceiver<Finished>,
}

/// Counts one activity as running here.
pub(crate) struct Running {
    desks: Desks,
    id: InstanceId,
}

impl Desks {
    pub(super) fn open(&self, id: &InstanceId) -> Desk {
        let (holder, results) = unbounded_channel();
        self.0.lock().entry(id.clone()).or_default().holder = Some(holder);
        Desk { desks: self.clone(), id: id.clone(), results }
    }

    pub(crate) fn running(&self, id: &InstanceId) -> Running {
        self.0.lock().entry(id.clone()).or_default().activities += 1;
        Running { desks: self.clone(), id: id.clone() }
    }

    fn leave(&self, id: &InstanceId, activities: usize) {
        if let Entry::Occupied(mut entry) = self.0.lock().entry(id.clone()) {
            let presence = entry.get_mut();
            presence.activities -= activities;
            if presence.activities == 0 && presence.holder.as_ref().is_none_or(UnboundedSender::is_closed) {
                entry.remove();
            }
        }
    }
}

impl Desk {
    /// Whether a result is on the desk, or an activity that will bring one is running in this worker.
    pub(super) fn expects_results(&self) -> bool {
        self.desks.0.lock().get(&self.id).is_some_and(|presence| presence.activities > 0)
            || !self.results.is_empty()
    }

    /// Takes no more results, and returns those that are left.
    pub(super) fn close(&mut self) -> impl Iterator<Item = Finished> {
        // Under the lock that senders hold, so that none is half way through a send.
        let _senders = self.desks.0.lock();
        self.results.close();
        std::iter::from_fn(|| self.results.try_recv().ok())
    }
}

impl Drop for Desk {
    fn drop(&mut self) {
        self.results.close();
        self.desks.leave(&self.id, 0);
    }
}

impl Running {
    /// Gives the result to the instance's holder, or returns it if this worker holds no such instance.
    pub(crate) fn hand_in(&self, finished: Finished) -> Option<Finished> {
        match self.desks.0.lock().get(&self.id).and_then(|presence| presence.holder.as_ref()) {
            Some(holder) => holder.send(finished).err().map(|unsent| unsent.0),
            None => Some(finished),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.desks.leave(&self.id, 1);
    }
}
