//! The checks that are made when an instance has ended, and when everything has been purged.

use std::{collections::BTreeSet, sync::Arc};

use outlast_client::{Error, HistoryEvent, Instance, InstanceId, Payload, Status};
use outlast_core::{
    backend::{Backend, QueueQuery, Scan, Section},
    engine::{Code, Identity, Machine, Record},
};
use parking_lot::Mutex;

use crate::{
    interpreter::{self, Output, padding},
    model,
    program::Program,
    world::World,
};

/// The instance ended as the model says.
pub(crate) async fn ending(world: &Arc<World>, instance: &Instance, program: &Program) -> Result<(), Error> {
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
    world.check(custom == model::status(program), format_args!("{id} has the custom status {custom:?}"));
    Ok(())
}

/// The history records nothing twice, and a cold replay of it ends as the instance did.
pub(crate) async fn history(world: &Arc<World>, id: &InstanceId) -> Result<(), Error> {
    let Some(stored) = world.store.instance(id).await? else { return Ok(()) };
    let (record, history) = (Record::read(&stored)?, world.oracle.history(id).await?);
    let (mut steps, mut events) = (BTreeSet::new(), BTreeSet::new());
    for event in &history {
        let is_new = match event {
            HistoryEvent::ActivityCompleted { step, .. }
            | HistoryEvent::ActivityFailed { step, .. }
            | HistoryEvent::ChildCompleted { step, .. }
            | HistoryEvent::ChildFailed { step, .. }
            | HistoryEvent::TimerFired { step, .. }
            | HistoryEvent::TimerCancelled { step, .. } => steps.insert(*step),
            HistoryEvent::EventRaised { name, data, .. } => events.insert((name, data.text())),
            _ => true,
        };
        world.check(is_new, format_args!("{id} recorded this twice: {event:?}"));
    }

    let returned = Arc::new(Mutex::new(None));
    let (for_code, slot) = (world.clone(), returned.clone());
    let code: Code = Arc::new(move |ctx, input| {
        let (world, slot) = (for_code.clone(), slot.clone());
        Box::pin(async move {
            *slot.lock() = Some(interpreter::run(world, ctx, input.decode()?).await?);
            Ok(Payload::default())
        })
    });
    let mut machine = Machine::new(Identity::new(id.clone(), &record), code);
    let replayed =
        history.iter().try_for_each(|event| machine.replay(event.clone())).and_then(|()| machine.catch_up());
    world.check(replayed.is_ok(), format_args!("{id} does not replay: {replayed:?}"));
    if let Some(HistoryEvent::Completed { output, .. }) = history.last() {
        let agrees = Some(output.decode()?) == *returned.lock();
        world.check(agrees, format_args!("a cold replay of {id} returns something else"));
    }
    Ok(())
}

/// Something that the store still holds, if there is anything.
pub(crate) async fn leftover(world: &World) -> Result<Option<String>, Error> {
    let (store, touched) = (&world.store, world.notes.lock().touched.clone());
    for id in touched {
        let scan = || Scan::new(id.clone(), 1).keys_only();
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
