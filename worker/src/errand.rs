//! Runs the claimed tasks that are no activities: the engine's own, and queries.

use std::sync::Arc;

use outlast_core::{
    backend::{Change, Expect, Millis, Op, StoredTask, TaskStart},
    engine::{Fault, Job, query, run_errand},
};

use crate::{
    instance,
    lease::Grant,
    slots::Slot,
    worker::{SEALED_REST, Shared, report},
};

/// How long a damaged task waits before it is looked at again.
const SET_ASIDE: Millis = 60_000;

pub(crate) async fn run(shared: Arc<Shared>, task: StoredTask, grant: Grant, _slot: Slot) {
    let (id, key, token) = (&task.instance, task.key, grant.token);
    let _kept = shared.keeper.keep(id, Some(key), grant);
    let until = |at| Op::UpdateTask { key, token, progress: None, start: TaskStart::At(at) };
    let last_op = async {
        if shared.stopping.is_cancelled() {
            return Ok(Some(until(0)));
        }
        match (Job::read(&task)?, query::question(&task)) {
            (Job::Errand(errand), _) => run_errand(&shared.store, &task, token, &errand).await.map(|()| None),
            (Job::Query(name), Some(argument)) => {
                Ok(Some(match instance::answer(&shared, id, name, argument).await? {
                    Some(answer) => query::answer(&task, token, answer),
                    // Its asker sends it again, to wherever the instance has moved.
                    None => Op::FinishTask(key, token),
                }))
            }
            (Job::Query(_), None) => Ok(Some(Op::FinishTask(key, token))),
            (Job::Activity(..), _) => Err(Fault::Unreadable("an activity is in the wrong queue".to_owned())),
        }
    };
    let last_op = match Box::pin(last_op).await {
        Err(fault @ Fault::Unreadable(_)) => {
            tracing::warn!(instance = %id, %fault, "setting a task aside");
            until(task.schedule.due.saturating_add(SET_ASIDE))
        }
        Err(fault @ Fault::Sealed(_)) => {
            tracing::warn!(instance = %id, %fault, "leaving a task to a worker that can decode it");
            until((shared.claimed_at(&task) + SEALED_REST).as_millis())
        }
        Ok(Some(op)) => op,
        done => return report(id, "running a task of the engine", done.map(drop)),
    };
    let written = shared.store.write(Change::new(id.clone(), Expect::Any).op(last_op)).await;
    report(id, "returning a task", written.map(drop).map_err(Into::into));
}
