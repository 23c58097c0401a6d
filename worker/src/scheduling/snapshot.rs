//! What a worker is doing, and how much waits for it.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed, time::Duration};

use outlast_core::{
    InstanceId, Status,
    backend::{Filter, InstanceKind, Key, ListQuery, Millis, QueueKind, Route, Scan, StoreError},
    engine::route::Address,
};
use tokio::time::{sleep, timeout};

use super::{Usage, pressure::READ_EVERY};
use crate::{Worker, worker::Shared};

/// The bounds on counting what is pending.
const MOST_INSTANCES: usize = 256;
const MOST_TASKS: usize = 100_000;
const MOST_TIME: Duration = Duration::from_secs(2);
const TASKS_AT_ONCE: usize = 2048;

/// A worker's activities at one moment, local ones included. [`Worker::snapshot`] takes it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// Calls that this worker could run and that no worker has taken. Other workers may count the same ones.
    pub pending: usize,
    /// Whether `pending` is all of them. If not, there may be more.
    pub is_pending_exact: bool,
    /// Runs that have started here and not ended.
    pub running: usize,
    /// Runs that have ended here with an outcome since the worker started. Each attempt is one.
    pub done: u64,
    /// Those of `done` that failed.
    pub failed: u64,
    /// CPU and memory.
    pub usage: Usage,
    /// Whether the worker is above a threshold, and so holds back.
    pub is_under_pressure: bool,
}

impl Worker {
    /// Counts the worker's activities, and reads CPU and memory. The first call may wait 250 ms to do that.
    ///
    /// Stores keep no lengths of queues. So while work is pending, this reads the tasks of open instances, and
    /// stops at 256 instances, 100,000 tasks or two seconds. Call it a few times a second at most.
    pub async fn snapshot(&self) -> Snapshot {
        let (shared, pressure) = (&*self.0, &self.0.pressure);
        if !pressure.has_read.load(Relaxed) && pressure.read().cpu.is_none() {
            sleep(READ_EVERY).await;
        }
        let mut queued = BTreeMap::new();
        let counted = timeout(MOST_TIME, count(shared, &mut queued)).await;
        let locals = shared.lobby.lines().into_iter().map(|(_, _, length, _)| length);
        let (running, done, failed) = shared.watchers.counts();
        Snapshot {
            // A queue that is due holds at least one, even if its instance was not among those read.
            pending: queued.values().map(|&count| count.max(1)).chain(locals).sum(),
            is_pending_exact: matches!(counted, Ok(Ok(true))) && queued.values().all(|&count| count > 0),
            running,
            done,
            failed,
            usage: pressure.read(),
            is_under_pressure: pressure.is_high.load(Relaxed),
        }
    }
}

/// Counts the tasks in each of the worker's queues that is due. Returns whether it has read all that it meant to.
async fn count(shared: &Shared, queued: &mut BTreeMap<Route, usize>) -> Result<bool, StoreError> {
    let backend = shared.store.backend();
    let queues = backend.queues(shared.registry.queues()).await?;
    let due = queues.due.into_iter().filter(|(queue, due)| {
        *due <= queues.now
            && queue.kind == QueueKind::Tasks
            && Address::of(&queue.route).is_some_and(|address| !address.is_query)
            && shared.registry.serves(queue)
    });
    queued.extend(due.map(|(queue, _)| (queue.route, 0)));
    if queued.is_empty() {
        return Ok(true);
    }
    let mut open = Filter::default();
    open.kind = Some(InstanceKind::ORCHESTRATION);
    open.statuses = vec![Status::Running, Status::Suspended, Status::Stalled];
    let listed = backend.list(ListQuery::new(open, None, MOST_INSTANCES)).await?;
    let mut budget = MOST_TASKS;
    for instance in &listed.instances {
        if !count_tasks(shared, &instance.id, queues.now, queued, &mut budget).await? {
            return Ok(false);
        }
    }
    Ok(listed.next.is_none())
}

async fn count_tasks(
    shared: &Shared,
    id: &InstanceId,
    now: Millis,
    queued: &mut BTreeMap<Route, usize>,
    budget: &mut usize,
) -> Result<bool, StoreError> {
    let mut last = None;
    while *budget > 0 {
        let scan = Scan::new(id.clone(), TASKS_AT_ONCE).range(last.unwrap_or(Key::MIN), Key::MAX).keys_only();
        let tasks = shared.store.backend().tasks(scan).await?;
        for task in tasks.iter().filter(|task| task.schedule.due <= now && Some(task.key) != last) {
            queued.entry(task.route.clone()).and_modify(|count| *count += 1);
        }
        *budget = budget.saturating_sub(tasks.len());
        if tasks.len() < TASKS_AT_ONCE {
            return Ok(true);
        }
        last = tasks.last().map(|task| task.key);
    }
    Ok(false)
}
