//! The entities, and the orchestration that follows a plan.

use std::{sync::Arc, time::Duration};

use outlast_core::backend::Environment;
use outlast_worker::{
    Context, Entity, EntityContext, Failure, Operation, Orchestration, Result, Target, Timestamp,
    WorkerBuilder,
};
use serde::{Deserialize, Serialize};

use super::plan::{Note, Step, Then, Way};
use crate::world::World;

pub(super) const PLANNED: &str = "Planned";

pub(super) const LOG: Entity<Log> = Entity::new("log");
/// Returns the note's place in the log, and as much padding as it came with.
const APPEND: Operation<Log, Note, (usize, String)> = LOG.operation("append");
pub(super) const CLEAR: Operation<Log, (), ()> = LOG.operation("clear");
const PASS: Operation<(), Note, (usize, String)> = Entity::new("pipe").operation("pass");
pub(super) const WRITER: Orchestration<Writing, Places> = Orchestration::new("writer");

/// For each call that has returned, its note and the place that it was told.
pub(super) type Places = Vec<(String, usize)>;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Log {
    pub(super) notes: Vec<String>,
    padding: String,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Writing {
    pub(super) steps: Vec<Step>,
    pub(super) places: Places,
}

pub(crate) fn register_entities(world: &Arc<World>, worker: WorkerBuilder) -> WorkerBuilder {
    let world = world.clone();
    let append = move |entity: &mut EntityContext<Log>, note: Note| {
        let is_due = note.due.is_none_or(|due| due <= world.clock.now().as_millis());
        world.check(is_due, format_args!("{note:?} came early"));
        let mut log = entity.get()?.unwrap_or_default();
        log.notes.push(note.text.clone());
        log.padding = "x".repeat(note.padding.1);
        entity.set(&log)?;
        if note.is_spoilt {
            entity.signal(APPEND.key(entity.key()), note.mended())?;
            return Err(Failure::new(PLANNED, "it is spoilt"));
        }
        Ok((log.notes.len() - 1, "x".repeat(note.padding.0)))
    };
    worker
        .operation(APPEND, append)
        .operation(PASS, |pipe, note| {
            pipe.signal(APPEND.key(note.log.to_string()), note).map(|()| Default::default())
        })
        .operation(CLEAR, |log, ()| {
            log.delete();
            Ok(())
        })
}

pub(crate) fn register_writer(worker: WorkerBuilder) -> WorkerBuilder {
    worker.orchestration(WRITER, write)
}

async fn write(ctx: Context, Writing { steps, mut places }: Writing) -> Result<Places> {
    let ids = |logs: &[u64]| Vec::from_iter(logs.iter().map(|log| LOG.key(log.to_string())));
    for (at, step) in steps.iter().enumerate() {
        let (lock, then) = match step {
            Step::Send(_) => (None, Then::Release),
            Step::Section(logs, _, then) => (Some(ctx.lock(ids(logs)).await?), *then),
            Step::Withdraw(logs, millis) => {
                let _asked = ctx.lock(ids(logs));
                if *millis > 0 {
                    ctx.sleep(Duration::from_millis(*millis)).await?;
                }
                continue;
            }
        };
        for note in step.notes() {
            places.extend(send(&ctx, note).await?.map(|place| (note.text.clone(), place)));
        }
        if then == Then::Release {
            continue;
        }
        // So that it is for the engine to release.
        std::mem::forget(lock);
        match then {
            Then::Continue => {
                return ctx.continue_as_new(Writing { steps: steps[at + 1..].to_vec(), places }).await;
            }
            Then::Fail => return Err(Failure::new(PLANNED, "it fails under its lock")),
            Then::Hang => ctx.cancelled().await,
            Then::Release | Then::Complete => {}
        }
    }
    Ok(places)
}

/// Where a note is sent first.
pub(super) fn target(note: &Note, due: Option<Timestamp>) -> Target<Note, (usize, String)> {
    let target = if note.way == Way::Pipe { PASS.key("0") } else { APPEND.key(note.log.to_string()) };
    due.into_iter().fold(target, Target::at)
}

/// Gives the place that a call was told.
async fn send(ctx: &Context, note: &Note) -> Result<Option<usize>> {
    let due = (note.way == Way::Later).then(|| ctx.now() + Duration::from_millis(700));
    if note.way != Way::Call {
        return ctx.signal(target(note, due), note.loaded(due)).map(|()| None);
    }
    match (note.is_spoilt, ctx.call(target(note, due), note.loaded(due)).await) {
        (false, Ok((place, _))) => Ok(Some(place)),
        (true, Ok(_)) => Err("a spoilt call returned".into()),
        (true, Err(failure)) if failure.kind() == PLANNED => Ok(None),
        (_, Err(failure)) => Err(failure),
    }
}
