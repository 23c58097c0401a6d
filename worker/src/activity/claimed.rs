//! Reads a task that came from a queue, and decides what to do with it.

use std::sync::Arc;

use outlast_core::{
    Failure, HistoryEvent, Payload,
    backend::{Op, StoredTask},
    engine::{Fault, Inheritance, Job, Record, check_unsealed, keys, route::Address},
};

use super::{Call, Task, unrecorded::AttemptId};
use crate::{
    guest,
    lease::Grant,
    scheduling::Seat,
    worker::{SEALED_REST, Shared, report},
};

pub(crate) async fn run_claimed(shared: Arc<Shared>, stored: StoredTask, grant: Grant, seat: Seat) {
    let mut task = Task::new(shared.clone(), stored.instance.clone(), stored.key, grant, seat);
    task.claimed_at = shared.claimed_at(&stored);
    if shared.stopping.is_cancelled() {
        return task.hand_back().await;
    }
    let (store, id, most) = (&shared.store, &stored.instance, shared.settings.max_deliveries);
    let name = Address::of(&stored.route).map(|address| address.name).unwrap_or_default();
    let cancelled = || Failure::cancelled(format!("activity {name:?}"));
    let has_result = stored.schedule.deliveries > 1 && shared.unrecorded.has(&(id.clone(), stored.key));
    let loaded = match Job::read(&stored) {
        Ok(Job::Activity(execution, ..)) if stored.schedule.cancelled && !has_result => {
            return task.fail(execution, cancelled()).await;
        }
        Ok(Job::Activity(execution, ..)) if stored.schedule.deliveries > most => {
            let text = format!(
                "activity {name:?} was delivered {most} times without an outcome, which is the limit"
            );
            return task.fail(execution, Failure::new(Failure::TOO_MANY_DELIVERIES, text)).await;
        }
        Ok(Job::Activity(execution, call, inheritance)) => {
            let load = async {
                check_unsealed("the activity's progress", stored.progress.as_deref().unwrap_or_default())?;
                let event = call.load(store, id, execution).await?;
                Ok(Call { execution, event, terms: Inheritance::load(inheritance, store, id).await? })
            };
            load.await
        }
        Ok(_) => Err(Fault::Unreadable("the task does not refer to an activity".to_owned())),
        Err(fault) => Err(fault),
    };
    match loaded {
        Ok(call) if let Some((attempt, outcome)) = own_result(&shared, &stored, &call) => {
            task.finish(call.execution, outcome, Some(attempt)).await;
        }
        Ok(call) if stored.schedule.cancelled => task.fail(call.execution, cancelled()).await,
        Ok(Call { execution, event: HistoryEvent::ActivityScheduled { guards, .. }, .. })
            if guards.deadline().is_some_and(|deadline| deadline <= shared.claimed_at(&stored)) =>
        {
            let text = format!("activity {name:?} had not started by the end of its total timeout");
            task.fail(execution, Failure::new(Failure::TIMEOUT, text)).await;
        }
        Ok(call) if let Some(guests) = &shared.registry.guests => {
            let hosting = guest::run_task(&shared, guests, &stored, &task.kept, call);
            report(id, "waiting for a guest's activity", Box::pin(hosting).await);
        }
        Ok(call) => {
            let progress = stored.progress.as_deref().and_then(|bytes| str::from_utf8(bytes).ok());
            task.run(call, progress.map(Payload::from_text)).await;
        }
        Err(fault @ Fault::Unreadable(_)) => {
            report(id, "failing an unreadable task", Box::pin(unreadable(task, fault)).await)
        }
        Err(fault @ Fault::Sealed(_)) => {
            tracing::warn!(instance = %id, %fault, "leaving an activity to a worker that can decode it");
            task.set_aside((shared.claimed_at(&stored) + SEALED_REST).as_millis()).await;
        }
        Err(fault) => report(id, "reading an activity's input", Err(fault)),
    }
}

/// The result that this worker has from an earlier delivery of the task, if it has one.
fn own_result(shared: &Shared, task: &StoredTask, call: &Call) -> Option<(AttemptId, HistoryEvent)> {
    let (HistoryEvent::ActivityScheduled { attempt, .. }, 2..) = (&call.event, task.schedule.deliveries)
    else {
        return None;
    };
    let attempt = (call.event.idempotency_key(call.execution)?, *attempt);
    shared.unrecorded.recall(&(task.instance.clone(), task.key), &attempt).map(|outcome| (attempt, outcome))
}

/// The key still says which step the task was for, so the orchestration can be told, unless it was replaced.
async fn unreadable(task: Task, fault: Fault) -> Result<(), Fault> {
    let (store, key, token) = (&task.shared.store, task.key, task.token);
    let record = store.instance(&task.instance).await?.as_ref().map(Record::read).transpose()?;
    match record.and_then(|record| keys::activity_execution(key, record.execution)) {
        Some(execution) => task.fail(execution, Failure::new(Failure::UNREADABLE, fault.to_string())).await,
        None => task.write(Op::FinishTask(key, token)).await,
    }
    Ok(())
}
