//! Reads a task that came from a queue, and decides what to do with it.

use std::sync::Arc;

use outlast_core::{
    Failure, Payload,
    backend::{Millis, Op, StoredTask, TaskStart},
    engine::{Fault, Job, Record, keys, route, sweep},
};

use super::Task;
use crate::{
    lease::Grant,
    slots::Slot,
    worker::{Shared, report},
};

/// How long a task that nobody here can make sense of waits for a newer release.
const SET_ASIDE: Millis = 60_000;

pub(crate) async fn run_claimed(shared: Arc<Shared>, stored: StoredTask, grant: Grant, slot: Slot) {
    let token = grant.token;
    let task = Task::new(shared.clone(), stored.instance.clone(), stored.key, grant, slot);
    if shared.stopping.is_cancelled() {
        return task.hand_back().await;
    }
    let (store, id, most) = (&shared.store, &stored.instance, shared.settings.max_deliveries);
    match Job::read(&stored) {
        Ok(Job::Sweep(range)) => report(id, "sweeping", Box::pin(sweep(store, &stored, token, &range)).await),
        Ok(Job::Activity(execution, _)) if stored.schedule.deliveries > most => {
            let name = route::name(&stored.route).unwrap_or_default();
            let text = format!(
                "activity {name:?} was delivered {most} times without an outcome, which is the limit"
            );
            task.fail(execution, Failure::new(Failure::TOO_MANY_DELIVERIES, text)).await;
        }
        Ok(Job::Activity(execution, call)) => match call.load(store, id, execution).await {
            Ok(call) => {
                let progress = stored.progress.as_deref().and_then(|bytes| str::from_utf8(bytes).ok());
                task.run(execution, call, progress.map(Payload::from_text)).await;
            }
            Err(fault @ Fault::Unreadable(_)) => {
                report(id, "failing an unreadable task", Box::pin(unreadable(task, &stored, fault)).await);
            }
            Err(fault) => report(id, "reading an activity's input", Err(fault)),
        },
        Err(fault) => {
            report(id, "failing an unreadable task", Box::pin(unreadable(task, &stored, fault)).await)
        }
    }
}

/// The key still says which step the task was for, so the orchestration can be told, unless it was replaced.
async fn unreadable(task: Task, stored: &StoredTask, fault: Fault) -> Result<(), Fault> {
    let (store, key, token) = (&task.shared.store, task.key, task.token);
    if route::is_engine(&stored.route) {
        tracing::warn!(instance = %task.instance, %fault, "setting a task aside");
        let start = TaskStart::At(stored.schedule.due.saturating_add(SET_ASIDE));
        task.write(Op::UpdateTask { key, token, progress: None, start }).await;
        return Ok(());
    }
    let record = store.instance(&task.instance).await?.as_ref().map(Record::read).transpose()?;
    match record.and_then(|record| keys::activity_execution(key, record.execution)) {
        Some(execution) => task.fail(execution, Failure::new(Failure::UNREADABLE, fault.to_string())).await,
        None => task.write(Op::FinishTask(key, token)).await,
    }
    Ok(())
}
