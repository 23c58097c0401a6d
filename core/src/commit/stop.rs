//! Stops the activities that nothing waits for any more.
//!
//! A task is first marked as cancelled, after which no claim starts it. Only then is it removed, and only if no
//! worker has it. So an activity that has started can always report its outcome.

use futures_util::future::try_join_all;

use super::{Owner, plan};
use crate::{
    ExecutionId, Failure, HistoryEvent, Payload,
    backend::{Change, Expect, Key, Op, Scan, StoredTask},
    format::{Job, Message, Stopping, keys, route::Address},
    store::Fault,
};

/// How many tasks to read at once.
const SCAN: usize = 512;
/// How many tasks are marked side by side, each in a write of its own.
const MARKS_AT_ONCE: usize = 64;

impl Owner {
    pub(super) async fn stop_calls(
        &mut self,
        execution: ExecutionId,
        stopping: Stopping,
    ) -> Result<(), Fault> {
        let range = match stopping {
            Stopping::Unstarted => (keys::activity(execution, 0), keys::activity(execution, u32::MAX)),
            Stopping::Unshielded | Stopping::All => keys::activities_of_start(execution),
        };
        self.stop_calls_between(range, stopping).await
    }

    pub(super) async fn stop_calls_between(
        &mut self,
        (mut first, last): (Key, Key),
        stopping: Stopping,
    ) -> Result<(), Fault> {
        loop {
            let tasks = self.store.tasks(Scan::new(self.id.clone(), SCAN).range(first, last)).await?;
            let Some(end) = tasks.last().map(|task| task.key) else { return Ok(()) };
            let mut doomed = Vec::new();
            for task in &tasks {
                if self.is_to_stop(task, stopping).await? {
                    doomed.push(task.key);
                }
            }
            if !doomed.is_empty() {
                self.mark(doomed).await?;
                let scan = Scan::new(self.id.clone(), SCAN).range(first, end).keys_only();
                let marked = self.store.tasks(scan).await?.into_iter();
                let idle = marked.filter(|task| task.schedule.cancelled && task.schedule.token.is_none());
                self.write_all(None, idle.map(|task| Op::RemoveTask(task.key)).collect(), true).await?;
            }
            if tasks.len() < SCAN || end == last {
                return Ok(());
            }
            first = end.next();
        }
    }

    async fn is_to_stop(&self, task: &StoredTask, stopping: Stopping) -> Result<bool, Fault> {
        if !is_activity(task) || (stopping == Stopping::Unstarted && task.schedule.token.is_some()) {
            return Ok(false);
        } else if stopping == Stopping::All {
            return Ok(true);
        }
        let event = match Job::read(task) {
            Ok(Job::Activity(execution, call, _)) => {
                call.load(&self.store, &self.id, execution).await.map(Some)
            }
            other => other.map(|_| None),
        };
        match event {
            Ok(event) => {
                Ok(!event.as_ref().and_then(HistoryEvent::guards).is_some_and(|guards| guards.is_shielded))
            }
            Err(Fault::Unreadable(_)) => Ok(true),
            Err(fault) => Err(fault),
        }
    }

    /// A task that has finished refuses its mark, and with it the whole write. The others then get one write each.
    async fn mark(&self, tasks: Vec<Key>) -> Result<(), Fault> {
        let write = |ops: &[Op]| {
            self.store
                .applied(Change::new(self.id.clone(), Expect::Revision(self.revision)).ops(ops.to_vec()))
        };
        for batch in plan::batches(tasks.into_iter().map(Op::CancelTask).collect(), self.store.limits()) {
            if !write(&batch).await? {
                self.check_unchanged().await?;
                for some in batch.chunks(MARKS_AT_ONCE) {
                    try_join_all(some.chunks(1).map(write).collect::<Vec<_>>()).await?;
                }
            }
        }
        Ok(())
    }

    /// Asks one activity to cancel. A task that has finished refuses, and there is then nothing to cancel.
    pub(super) async fn cancel_activity(&self, key: Key, spares_started: bool) -> Result<(), Fault> {
        let change = || Change::new(self.id.clone(), Expect::Revision(self.revision));
        if (spares_started && self.unstarted(key).await?.is_none())
            || !self.store.applied(change().op(Op::CancelTask(key))).await?
            || !self.record.is_open()
        {
            return Ok(());
        }
        // A marked task that no worker has will never start, so it need not wait for room to say that. A worker that
        // claims it meanwhile sends the same failure, and the machine takes only one.
        let Some(task) = self.unstarted(key).await? else { return Ok(()) };
        let name = Address::of(&task.route).map(|address| address.name).unwrap_or_default();
        let failure = Failure::cancelled(format_args!("activity {name:?}"));
        let failed = HistoryEvent::activity_ended(key.index as u32, Err(failure), Payload::default());
        let message = Message::new(self.record.updated_at, Some(self.record.execution), failed);
        let post = Op::Post(Message { may_repeat: true, ..message }.encode());
        self.store.write(change().op(Op::RemoveTask(key)).op(post)).await?;
        Ok(())
    }

    async fn unstarted(&self, key: Key) -> Result<Option<StoredTask>, Fault> {
        let mut tasks = self.store.tasks(Scan::new(self.id.clone(), 1).range(key, key).keys_only()).await?;
        Ok(tasks.pop().filter(|task| task.schedule.token.is_none()))
    }

    /// The tasks in a range of keys, without their bodies.
    pub(super) async fn tasks_between(
        &self,
        (mut first, last): (Key, Key),
    ) -> Result<Vec<StoredTask>, Fault> {
        let mut all = Vec::new();
        loop {
            let tasks =
                self.store.tasks(Scan::new(self.id.clone(), SCAN).range(first, last).keys_only()).await?;
            let next = tasks.get(SCAN - 1).filter(|task| task.key < last).map(|task| task.key.next());
            all.extend(tasks);
            let Some(next) = next else { return Ok(all) };
            first = next;
        }
    }
}

pub(super) fn is_activity(task: &StoredTask) -> bool {
    Address::of(&task.route).is_some_and(|address| !address.is_query)
}

/// Whether it is an activity that is running or is still to run.
pub(super) fn is_wanted_activity(task: &StoredTask) -> bool {
    is_activity(task) && !task.schedule.cancelled
}
