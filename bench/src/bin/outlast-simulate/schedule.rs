//! A schedule with a few times, and the checks that each fires once, never early, and as its policy says.

use std::{sync::Arc, time::Duration};

use outlast_client::{Error, HistoryEvent, InstanceId, Missed, Overlap, Schedule, Status, Timestamp};
use outlast_core::backend::Environment;
use tokio::time::sleep;

use crate::{
    actors::{insist, sender},
    audit,
    interpreter::{Input, RUN},
    program::{Program, Scope},
    run::let_late_writes_land,
    world::World,
};

const ID: &str = "clock";
const INTERVAL: Duration = Duration::from_secs(1);

/// What has been observed of the schedule.
#[derive(Default)]
pub(crate) struct Firings {
    may_overlap: bool,
    is_paused: bool,
    /// Each run, in the order of their starts, and its time unless it was triggered.
    runs: Vec<(InstanceId, Option<Timestamp>)>,
}

/// Leads the schedule from its creation to its deletion. Gives the ids of its runs.
pub(crate) async fn keep(world: &Arc<World>) -> Result<Vec<String>, Error> {
    use Overlap::{Allow, BufferAll, BufferOne, Cancel, Skip, Terminate};
    let dice = &world.dice;
    let overlap = dice.pick(&[Allow, Allow, BufferAll, BufferAll, BufferOne, Skip, Cancel, Terminate]);
    let stops_runs = matches!(overlap, Cancel | Terminate);
    let first = Timestamp::from_millis(world.clock.now().as_millis()) + world.a_while();
    let times: Vec<_> = (0..dice.pick(&[1, 2, 4])).map(|n| first + INTERVAL * n).collect();
    let schedule = Schedule::every(INTERVAL)
        .start_at(first)
        .end_at(times[times.len() - 1])
        .overlap(overlap)
        .missed(if stops_runs { Missed::RunOnce } else { Missed::CatchUp(Duration::MAX) });
    let program = Program::random(dice, Scope { depth: 1, ..Scope::default() });
    world.log(format_args!("{schedule:?} is to run {program:?}"));
    world.notes.lock().firings.may_overlap = overlap == Allow;

    let (schedule, input) = (&schedule, &Input::new(program.clone()));
    let create = |client: outlast_client::Client| async move {
        client.schedules().create(ID, schedule.clone(), RUN, input.clone()).await
    };
    match insist(world, "create", create).await {
        Ok(()) | Err(Error::ScheduleExists { .. }) => world.count("schedules"),
        Err(error) => return Err(error),
    }
    let (pauses, mut triggered) = (dice.chance(250), Vec::new());
    if pauses {
        sleep(world.a_while()).await;
        insist(world, "pause", |client| async move { client.schedules().pause(ID).await }).await?;
        world.notes.lock().firings.is_paused = true;
    }
    for _ in 0..dice.pick(&[0, 0, 1, 2]) {
        sleep(world.a_while()).await;
        triggered.push(sender(world).schedules().trigger(ID).await?);
    }
    if pauses {
        sleep(world.a_while()).await;
        world.notes.lock().firings.is_paused = false;
        insist(world, "resume", |client| async move { client.schedules().resume(ID).await }).await?;
    }
    let is_busy =
        |it: &outlast_client::ScheduleDetails| it.next.is_some() || it.waiting + it.running.len() > 0;
    while world.oracle.schedules().get(ID).await?.is_none_or(|it| is_busy(&it)) {
        sleep(INTERVAL).await;
    }

    let runs = world.notes.lock().firings.runs.clone();
    let fired: Vec<_> = runs.iter().filter_map(|(_, time)| *time).collect();
    let is_right = match overlap {
        Allow | BufferAll if !pauses => fired == times,
        Cancel | Terminate if !pauses => fired.last() == times.last() && fired.is_sorted(),
        _ => fired.is_sorted_by(|a, b| a < b) && fired.iter().all(|time| times.contains(time)),
    };
    world.check(is_right, format_args!("the schedule fired {fired:?} of {times:?}"));
    let counts = world.oracle.schedules().get(ID).await?.map(|it| (it.skipped, it.times_missed));
    let is_counted =
        counts.is_some_and(|(skipped, missed)| fired.len() + (skipped + missed) as usize == times.len());
    world.check(
        is_counted,
        format_args!("of {times:?}, {fired:?} fired and {counts:?} were skipped and missed"),
    );
    let by_hand: Vec<_> = runs.iter().filter(|(_, time)| time.is_none()).map(|(id, _)| id.clone()).collect();
    world.check(by_hand == triggered, format_args!("the triggers {triggered:?} started {by_hand:?}"));
    for (at, (id, _)) in runs.iter().enumerate() {
        let run = world.oracle.wait(id).await?;
        let was_in_the_way = at + 1 < runs.len() || pauses;
        if !(stops_runs && was_in_the_way && matches!(run.status, Status::Cancelled | Status::Terminated)) {
            audit::ending(world, &run, &program, true).await?;
        }
    }
    // Or a `create` that is still on its way would bring it back.
    let_late_writes_land(world).await;
    insist(world, "delete", |client| async move { client.schedules().delete(ID).await }).await?;
    Ok(runs.into_iter().map(|(id, _)| id.to_string()).collect())
}

/// Looks at an instance that has just been created, in case it is a run.
pub(crate) async fn note_birth(world: &World, id: &InstanceId) -> Result<(), Error> {
    if !id.starts_with(ID) {
        return Ok(());
    }
    let started = world.oracle.history(id).await?.into_iter().next();
    let Some(HistoryEvent::Started { scheduled: Some(run), .. }) = started else {
        world.check(false, format_args!("{id} is not told of its schedule"));
        return Ok(());
    };
    let time = Some(run.time).filter(|_| !run.is_triggered);
    let (before, may_overlap, is_paused) = {
        let Firings { runs, may_overlap, is_paused } = &mut world.notes.lock().firings;
        let before = runs.last().map(|(id, _)| id.clone());
        runs.push((id.clone(), time));
        (before, *may_overlap, *is_paused)
    };
    world.count("scheduled runs");
    let is_due = time.is_none_or(|time| time <= world.clock.now() && !is_paused);
    world.check(is_due, format_args!("{id} started early, or during a pause"));
    if let Some(before) = before.filter(|_| !may_overlap) {
        let status = world.oracle.get(&before).await?.map(|before| before.status);
        let is_told = run.last_failure().is_none() == (status == Some(Status::Completed));
        world.check(
            status.is_some_and(Status::is_ended) && is_told,
            format_args!("{id} started with {run:?}, and {before} is {status:?}"),
        );
    }
    Ok(())
}
