//! The processes of a run: workers that crash and come back, and clients that race them.

use std::{sync::Arc, time::Duration};

use outlast_client::{Client, Error, IfExists, Status};
use outlast_worker::Worker;
use tokio::time::sleep;

use crate::{
    audit,
    interpreter::{self, FROM_CLIENT, Input, RUN, WORK, padding},
    link::Link,
    program::Program,
    world::World,
};

/// Longer than any run's faults can last.
const PATIENCE: Duration = Duration::from_secs(3600);

/// Keeps one worker going. A `specialist` knows only the orchestration, or only the activity.
pub(crate) async fn worker(world: Arc<World>, specialist: bool) {
    loop {
        let (dice, link) = (&world.dice, Link::new(&world, "worker", true));
        let mut builder = Worker::builder(link.clone())
            .lease(world.lease)
            .turn_limit(None)
            .max_deliveries(u32::MAX)
            .cached_instances(dice.pick(&[0, 1, 100]))
            .max_instances(dice.pick(&[1, 3, 100]))
            .max_activities(dice.pick(&[2, 5, 100]))
            .shutdown_grace(dice.millis(0..=100));
        let (for_runs, for_work, runs) = (world.clone(), world.clone(), dice.chance(500));
        if !specialist || runs {
            builder =
                builder.orchestration(RUN, move |ctx, input| interpreter::run(for_runs.clone(), ctx, input));
        }
        if !specialist || !runs {
            builder =
                builder.activity(WORK, move |ctx, request| interpreter::work(for_work.clone(), ctx, request));
        }
        let worker = builder.start().expect("the settings are valid");
        let redeploy = async {
            while !world.strikes(world.faults.crash * 5, "a worker", "shutdowns") {
                sleep(dice.millis(100..=3000)).await;
            }
        };
        tokio::select! {
            biased;
            () = link.crashed.notified() => drop(worker),
            () = redeploy => worker.shutdown().await,
        }
        sleep(world.a_while()).await;
    }
}

/// Makes a call that is safe to make again, from a process that may die half way and be started again.
pub(crate) async fn insist<T, F>(
    world: &Arc<World>,
    what: &str,
    call: impl Fn(Client) -> F,
) -> Result<T, Error>
where
    F: IntoFuture<Output = Result<T, Error>>,
{
    loop {
        let link = Link::new(world, "client", true);
        world.log(format_args!("a client calls {what}"));
        tokio::select! {
            biased;
            () = link.crashed.notified() => sleep(world.a_while()).await,
            outcome = call(Client::new(link.clone()).patience(PATIENCE).lease(world.lease)).into_future() => return outcome,
        }
    }
}

/// The life of one instance, as its client leads it.
pub(crate) async fn client(world: Arc<World>, id: String) -> Result<(), Error> {
    let dice = &world.dice;
    let mut program = Program::random(dice, 0);
    start(&world, &id, &program, IfExists::Skip).await?;
    if dice.chance(200) {
        // The events of the first must not reach the second.
        raise(&world, &id, &program, 500..500 + dice.roll(0..=2)).await.or_else(unless_ended)?;
        sleep(world.a_while()).await;
        program = Program::random(dice, 0);
        start(&world, &id, &program, IfExists::Replace).await?;
        world.count("replacements");
    }
    let terminates = dice.chance(150);
    let meddling = async {
        if dice.chance(250) {
            suspend(&world, &id).await.or_else(unless_ended)?;
        }
        if terminates {
            sleep(world.a_while()).await;
            insist(&world, "terminate", |client| client.terminate(&id).output("stopped").cascade()).await?;
            world.count("terminations");
        }
        Ok::<_, Error>(())
    };
    let (raised, meddled) = tokio::join!(biased; raise(&world, &id, &program, 0..program.events()), meddling);
    meddled.and(raised.or_else(|error| if terminates { unless_ended(error) } else { Err(error) }))?;
    let instance = insist(&world, "wait", |client| client.wait(&id)).await?;
    if !(terminates && instance.status == Status::Terminated) {
        audit::ending(&world, &instance, &program).await?;
    }
    Ok(())
}

async fn start(world: &Arc<World>, id: &str, program: &Program, if_exists: IfExists) -> Result<(), Error> {
    world.log(format_args!("{id} is to run {program:?}"));
    let start = |client: Client| client.start(RUN.id(id), Input::new(program.clone())).if_exists(if_exists);
    world.count("instances");
    insist(world, "start", start).await.map(drop)
}

/// From a client that does not die, since it could not know whether its last event had arrived.
async fn raise(
    world: &Arc<World>,
    id: &str,
    program: &Program,
    numbers: std::ops::Range<u64>,
) -> Result<(), Error> {
    let client = Client::new(Link::new(world, "sender", false)).patience(PATIENCE).lease(world.lease);
    for n in numbers {
        sleep(world.dice.millis(0..=world.dice.pick(&[0, 30, 2000]))).await;
        client.raise(id, FROM_CLIENT, (n, padding(program.padding))).await?;
        world.count("events");
    }
    Ok(())
}

async fn suspend(world: &Arc<World>, id: &str) -> Result<(), Error> {
    sleep(world.a_while()).await;
    insist(world, "suspend", |client| async move { client.suspend(id).await }).await?;
    world.count("suspensions");
    let before = world.oracle.history(id).await?;
    sleep(world.a_while()).await;
    world.check(
        world.oracle.history(id).await? == before,
        format_args!("{id} took a turn while it was suspended"),
    );
    insist(world, "resume", |client| async move { client.resume(id).await }).await
}

fn unless_ended(error: Error) -> Result<(), Error> {
    if matches!(error, Error::Ended { .. }) { Ok(()) } else { Err(error) }
}
