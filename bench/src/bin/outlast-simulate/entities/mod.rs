//! Entities under faults. Clients and orchestrations append notes to a few logs, some of them under locks, while
//! others end those orchestrations and clean up. The logs must then be as the model says.

mod code;
mod model;
mod plan;

use std::sync::Arc;

use futures_util::future::try_join_all;
use outlast_client::{Error, IfExists, InstanceId, Status};
use outlast_core::{
    backend::{Backend, Change, Environment, Expect, Op, Scan, Section, TaskStart},
    engine::Record,
};
use tokio::time::sleep;

pub(crate) use self::code::{register_entities, register_writer};
use self::{
    code::{CLEAR, LOG, WRITER, Writing, target},
    model::Writer,
    plan::{LOGS, Step, Way},
};
use crate::{
    actors::{insist, sender},
    run::let_late_writes_land,
    world::World,
};

/// Leads the entities from their first message until nothing is left of them.
pub(crate) async fn keep(world: &Arc<World>) -> Result<(), Error> {
    let dice = &world.dice;
    world.count("runs with entities");
    let instances: Vec<_> = (0..dice.roll(1..=4)).map(|n| format!("writer-{n}")).collect();
    let clients = (0..dice.roll(0..=2)).map(|n| signal(world, format!("client-{n}")));
    let (by_instances, by_clients, ()) = tokio::try_join!(
        biased;
        try_join_all(instances.iter().map(|id| lead(world, id))),
        try_join_all(clients),
        clean_meanwhile(world),
    )?;
    come_to_rest(world, &instances).await?;

    let mut logs = Vec::new();
    for key in 0..LOGS {
        logs.push(world.oracle.entities().state(LOG.key(key.to_string())).await?.unwrap_or_default().notes);
    }
    let verdict = model::check(&logs, &by_instances.into_iter().chain(by_clients).collect::<Vec<_>>());
    world.check(verdict.is_ok(), format_args!("{verdict:?}, in {logs:?}"));

    for id in &instances {
        insist(world, "purge", |client| client.purge(id)).await?;
    }
    for key in 0..LOGS {
        sender(world).entities().signal(CLEAR.key(key.to_string()), ()).await?;
    }
    come_to_rest(world, &[]).await?;
    insist(world, "clean", |client| async move { client.entities().clean().await }).await?;
    skip_an_hour(world).await
}

async fn signal(world: &Arc<World>, name: String) -> Result<Writer, Error> {
    let (steps, entities) = (plan::for_client(&world.dice, &name), sender(world).entities());
    world.log(format_args!("{name} is to send {steps:?}"));
    for note in steps.iter().flat_map(Step::notes) {
        sleep(world.a_while() / 4).await;
        let due = (note.way == Way::Later).then(|| world.clock.now() + world.a_while());
        entities.signal(target(note, due), note.loaded(due)).await?;
    }
    Ok(Writer { steps, is_whole: true, places: Vec::new() })
}

/// Starts an instance, and may end it at any moment. If its plan has it hang on to a lock, it must.
async fn lead(world: &Arc<World>, id: &str) -> Result<Writer, Error> {
    let (dice, client) = (&world.dice, sender(world));
    let steps = plan::for_instance(dice, id);
    world.log(format_args!("{id} is to take {steps:?}"));
    let ending = (steps.iter().any(Step::hangs) || dice.chance(200)).then(|| dice.roll(0..=3));
    let (writer, wait) = (WRITER.id(id), world.a_while() * dice.pick(&[1, 1, 3]));
    sleep(world.a_while() / 4).await;
    let writer = if ending == Some(0) { writer.timeout(wait) } else { writer };
    client.start(writer, Writing { steps: steps.clone(), places: Vec::new() }).await?;
    if let Some(ending) = ending {
        sleep(wait).await;
        world.count("writers cut short");
        match ending {
            0 => {}
            1 => insist(world, "terminate", |client| client.terminate(id)).await?,
            2 => insist(world, "cancel", |client| async move { client.cancel(id).await }).await?,
            _ => {
                let blank = |client: outlast_client::Client| client.start(WRITER.id(id), Writing::default());
                insist(world, "replace", |client| blank(client).if_exists(IfExists::Replace)).await?;
            }
        }
    }
    let instance = world.oracle.wait(id).await?;
    let wanted = if steps.iter().any(Step::fails) { Status::Failed } else { Status::Completed };
    let is_right = match &instance.failure {
        _ if ending.is_some() => true,
        failure => instance.status == wanted && failure.as_ref().is_none_or(|it| it.kind() == code::PLANNED),
    };
    world.check(is_right, format_args!("{id} should be {wanted}, and is {instance:?}"));
    let places = if instance.status == Status::Completed { instance.output.decode()? } else { Vec::new() };
    Ok(Writer { steps, is_whole: ending.is_none(), places })
}

/// Only in some runs, since it would also release the lock that a bug had left.
async fn clean_meanwhile(world: &Arc<World>) -> Result<(), Error> {
    for _ in 0..world.dice.pick(&[0, 0, 4, 12]) {
        sleep(world.a_while() / 4).await;
        let cleaned = insist(world, "clean", |client| async move { client.entities().clean().await }).await?;
        (0..cleaned.removed).for_each(|_| world.count("entities cleaned away"));
    }
    Ok(())
}

fn entities(world: &World) -> Vec<InstanceId> {
    world.notes.lock().touched.iter().filter(|id| id.is_of_entity()).cloned().collect()
}

/// Waits until nothing is on its way and nothing is locked. If that never comes, the run meets its deadline.
async fn come_to_rest(world: &World, instances: &[String]) -> Result<(), Error> {
    loop {
        let_late_writes_land(world).await;
        let mut is_busy = false;
        for id in instances.iter().map(|id| InstanceId::generated(id.clone())).chain(entities(world)) {
            let Some(stored) = world.store.instance(&id).await? else { continue };
            let record = Record::read(&stored)?;
            world.check(record.stall.is_none(), format_args!("{id} is stalled: {:?}", record.stall));
            let inbox = world.store.scan(Section::Inbox, Scan::new(id, 1)).await?;
            is_busy |= record.has_duty()
                || record
                    .entity
                    .is_some_and(|it| it.holder().is_some() || it.backlog() > 0 || !inbox.is_empty());
        }
        if !is_busy {
            return Ok(());
        }
        sleep(world.lease).await;
    }
}

/// Brings forward the tasks that sweep receipts, which is as good as waiting and far cheaper.
async fn skip_an_hour(world: &World) -> Result<(), Error> {
    let_late_writes_land(world).await;
    for id in entities(world) {
        for task in world.store.tasks(Scan::new(id.clone(), 100)).await? {
            let now =
                Op::AddTask { key: task.key, route: task.route, body: task.body, start: TaskStart::At(0) };
            if task.schedule.token.is_none() {
                world.store.write(Change::new(id.clone(), Expect::Any).op(now).into()).await?;
            }
        }
    }
    Ok(())
}
