//! The checks that are made when a status changes, when an instance has ended, and when everything has been purged.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use outlast_client::{
    DeadLetterCause, Error, HistoryEvent, Instance, InstanceId, Keys, Parent, ParentEnd, Payload, Status,
};
use outlast_core::{
    backend::{Backend, Change, Expect, Key, Op, QueueQuery, Scan, Section, TaskStart},
    engine::{Code, Errand, Identity, Job, Machine, Record, Undone, guest::roster},
};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::{
    interpreter::{self, Output, TAG, padding},
    model,
    program::Program,
    world::World,
};

/// Only old code stalls an instance, and a child that is bound to its parent does not end first.
pub(crate) async fn status(world: &World, id: &InstanceId, status: Status) -> Result<(), Error> {
    if !matches!(status, Status::Stalled | Status::Cancelled | Status::Terminated) {
        return Ok(());
    }
    let Some(instance) = world.oracle.get(id).await? else { return Ok(()) };
    if world.has_wrong_deploys {
        return Ok(());
    } else if world
        .store
        .instance(id)
        .await?
        .is_some_and(|it| Record::read(&it).is_ok_and(|it| it.doubt.is_some()))
    {
        // A child that tidied up when it was cancelled is called again.
        let (oracle, id, keys) =
            (world.oracle.clone(), id.clone(), world.dice.pick(&[Keys::Same, Keys::New]));
        tokio::spawn(async move { oracle.resume_with_keys(id, keys).await });
        world.count("stalls for keys");
    } else if let Some(reason) = &instance.stall_reason {
        let met_a_patch = world.has_old_code && reason.contains("expected a sleep timer");
        world.check(met_a_patch, format_args!("{id} stalled on sound code: {reason}"));
        world.count("stalls on old code");
    } else if matches!(instance.terms.on_parent_end(), ParentEnd::Cancel | ParentEnd::Terminate) {
        let is_retried = |of: &Parent| world.notes.lock().retried.contains(of.instance.as_str());
        let is_left = instance.parent.as_ref().is_some_and(is_retried) || is_orphan(world, &instance).await?;
        world.check(is_left, format_args!("{id} is {status}, and its parent runs"));
        world.count("children ended with their parent");
    }
    Ok(())
}

async fn is_orphan(world: &World, child: &Instance) -> Result<bool, Error> {
    let Some(of) = &child.parent else { return Ok(false) };
    let parent = world.oracle.get(&of.instance).await?;
    Ok(parent.is_none_or(|parent| parent.status.is_ended() || !parent.execution.same_start(of.execution)))
}

/// A child that is bound to a parent which has ended comes to end too, in the way that was asked.
pub(crate) async fn orphan(world: &World, id: &InstanceId) -> Result<(), Error> {
    while let Some(child) = world.oracle.get(id).await? {
        let fate = child.terms.on_parent_end();
        if !matches!(fate, ParentEnd::Cancel | ParentEnd::Terminate) || !is_orphan(world, &child).await? {
            break;
        } else if child.status.is_ended() {
            let may_be_terminated =
                fate == ParentEnd::Terminate || world.notes.lock().tally.contains_key("terminations");
            let is_right = match child.status {
                // One that had not started when its parent failed never does.
                Status::Cancelled => {
                    fate == ParentEnd::Cancel
                        || !world
                            .oracle
                            .history(id)
                            .await?
                            .iter()
                            .any(|event| matches!(event, HistoryEvent::TurnStarted { .. }))
                }
                status => status == Status::Terminated && may_be_terminated,
            };
            world.check(is_right, format_args!("{id} was to {fate:?}, and is {}", child.status));
            break;
        }
        sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}

/// The instance ended as the model says. A restart or a rerun has not run what earlier executions did.
pub(crate) async fn ending(
    world: &Arc<World>,
    instance: &Instance,
    program: &Program,
    has_run_it_all: bool,
) -> Result<(), Error> {
    let (id, wanted) = (&instance.id, model::values(program));
    let is_right = match (instance.status, &instance.failure) {
        (Status::Completed, None) => {
            let output: Output = instance.output.decode()?;
            !program.fails && output.values == wanted && output.padding == padding(program.padding)
        }
        (Status::Failed, Some(failure)) => program.fails && failure.message() == format!("{wanted:?}"),
        _ => false,
    };
    let (status, output, failure) = (instance.status, &instance.output, &instance.failure);
    world.check(
        is_right,
        format_args!("{id} should collect {wanted:?}, and is {status} with {output:?} {failure:?}"),
    );
    let custom: Option<u64> = instance.custom_status.decode()?;
    let is_right = custom == model::status(program) || (custom.is_none() && !has_run_it_all);
    world.check(is_right, format_args!("{id} has the custom status {custom:?}"));
    let tag = instance.tags.get(TAG).cloned();
    world.check(tag == model::tag(program), format_args!("{id} has the tag {tag:?}"));
    if let Some(tag) = tag {
        let listed = world.oracle.list().tag(TAG, tag).await?;
        world.check(
            listed.instances.iter().any(|it| it.id == *id),
            format_args!("{id} is not listed by its tag"),
        );
    }
    Ok(())
}

/// The events that no rewind has undone, without the copies that rewinds make.
pub(crate) fn live(history: &[HistoryEvent]) -> Vec<&HistoryEvent> {
    let (undone, mut is_copy) = (Undone::of(history), false);
    let counts = |(at, event): &(u64, &HistoryEvent)| {
        is_copy |= matches!(event, HistoryEvent::Rewound { .. });
        is_copy &= !matches!(
            event,
            HistoryEvent::TurnStarted { .. } | HistoryEvent::Aborted { .. } | HistoryEvent::Terminated { .. }
        );
        !is_copy && !Undone::covers(&undone, *at)
    };
    (0..).zip(history).filter(counts).map(|(_, event)| event).collect()
}

/// The history records nothing twice, and a cold replay of it ends as the instance did.
pub(crate) async fn history(world: &Arc<World>, id: &InstanceId) -> Result<(), Error> {
    let Some(stored) = world.store.instance(id).await? else { return Ok(()) };
    let (record, history) = (Record::read(&stored)?, world.oracle.history(id).await?);
    let (mut steps, mut timers, mut events) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    let (mut receipts, mut coin, mut is_cancelled) = (BTreeSet::new(), None, false);
    for event in live(&history) {
        let is_new = match event {
            HistoryEvent::ActivityCompleted { step, .. }
            | HistoryEvent::ActivityFailed { step, .. }
            | HistoryEvent::ChildCompleted { step, .. }
            | HistoryEvent::ChildFailed { step, .. } => steps.insert(*step),
            HistoryEvent::TimerFired { step, .. } | HistoryEvent::TimerCancelled { step, .. } => {
                timers.insert(*step)
            }
            HistoryEvent::EventRaised { name, data, .. } => events.insert((name, data.text())),
            // Each further attempt of a call that was left open has the step of the last.
            HistoryEvent::CallLeftOpen { call, .. } => {
                call.attempt().new_step().inspect(|step| _ = steps.remove(step));
                true
            }
            HistoryEvent::ReceiptArrived { step, .. } => receipts.insert(*step),
            HistoryEvent::ValueChanged { value, .. } => coin.replace(value) != Some(value),
            HistoryEvent::CancelRequested { .. } => !std::mem::replace(&mut is_cancelled, true),
            _ => true,
        };
        world.check(is_new, format_args!("{id} recorded this twice: {event:?}"));
    }

    let returned = Arc::new(Mutex::new(None));
    let (for_code, slot) = (world.clone(), returned.clone());
    let code: Code = Arc::new(move |ctx, input| {
        let (world, slot) = (for_code.clone(), slot.clone());
        Box::pin(async move {
            *slot.lock() = Some(interpreter::run(world, true, ctx, input.decode()?).await?);
            Ok(Payload::default())
        })
    });
    let mut machine = Machine::new(Identity::new(id.clone(), &record), code);
    let replayed =
        history.iter().try_for_each(|event| machine.replay(event.clone())).and_then(|()| machine.catch_up());
    world.check(replayed.is_ok(), format_args!("{id} does not replay: {replayed:?}"));
    if let Some(HistoryEvent::Completed { output, .. }) =
        history.iter().find(|event| matches!(event, HistoryEvent::Completed { .. }))
    {
        let agrees = Some(output.decode()?) == *returned.lock();
        world.check(agrees, format_args!("a cold replay of {id} returns something else"));
    }
    Ok(())
}

/// Whether the engine has something left to do for an instance, or a call of it is queued or running.
pub(crate) async fn has_work(world: &World, id: &InstanceId) -> Result<bool, Error> {
    let has_duty =
        Record::read_if_sound(world.store.instance(id).await?.as_ref())?.is_some_and(|it| it.has_duty());
    let tasks = world.store.tasks(Scan::new(id.clone(), 100)).await?;
    Ok(has_duty
        || tasks.iter().any(|task| !matches!(Job::read(task), Ok(Job::Errand(Errand::ExpireKeys(_))))))
}

/// No event is malformed and no operation is missing in a run. Each dead letter is discarded, and the tasks that
/// remove idempotency keys are brought forward, which is as good as waiting a week.
pub(crate) async fn dead_letters(world: &World) -> Result<(), Error> {
    use DeadLetterCause::{NoRecipient, OperationFailed, Unread};
    for letter in world.oracle.dead_letters().list().page_size(1000).await?.dead_letters {
        world.check(
            matches!(letter.cause, Unread | NoRecipient | OperationFailed),
            format_args!("{letter:?} is kept"),
        );
        world.count("dead letters");
        world.oracle.dead_letters().discard(letter.id).await?;
    }
    let touched = world.notes.lock().touched.clone();
    for id in touched {
        for task in world.store.tasks(Scan::new(id.clone(), 100)).await? {
            if task.schedule.token.is_none()
                && matches!(Job::read(&task)?, Job::Errand(Errand::ExpireKeys(_)))
            {
                let now = Op::AddTask {
                    key: task.key,
                    route: task.route,
                    body: task.body,
                    start: TaskStart::At(0),
                };
                world.store.write(Change::new(id.clone(), Expect::Any).op(now).into()).await?;
            }
        }
    }
    Ok(())
}

/// Something that the store still holds, if there is anything. The roster of names is meant to stay.
pub(crate) async fn leftover(world: &World) -> Result<Option<String>, Error> {
    let (store, touched) = (&world.store, world.notes.lock().touched.clone());
    for id in touched {
        let first = if id == roster::holder() { Key::new(1 << 60, 0) } else { Key::MIN };
        let scan = || Scan::new(id.clone(), 1).range(first, Key::MAX).keys_only();
        let kept = [
            ("a head", store.instance(&id).await?.is_some()),
            ("a task", !store.tasks(scan()).await?.is_empty()),
            ("a page", !store.scan(Section::Pages, scan()).await?.is_empty()),
            ("a message", !store.scan(Section::Inbox, scan()).await?.is_empty()),
        ];
        if let Some((what, _)) = kept.iter().find(|(_, is_kept)| *is_kept) {
            return Ok(Some(format!("{what} of {id}")));
        }
    }
    Ok(store.queues(QueueQuery::all()).await?.due.first().map(|(queue, _)| format!("{queue:?}")))
}
