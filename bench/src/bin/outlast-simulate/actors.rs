//! The processes of a run: workers that crash and come back, and clients that race them.

use std::{sync::Arc, time::Duration};

use outlast_client::{Client, Error};
use outlast_worker::Worker;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{
    activity::{self, LOCAL, WORK},
    entities::{register_entities, register_writer},
    interpreter::{self, RUN},
    link::Link,
    scheduling,
    world::World,
};

/// Longer than any run's faults can last.
const PATIENCE: Duration = Duration::from_secs(3600);

/// Keeps one worker going. A `specialist` knows only the orchestrations, or only the activity and the entities.
pub(crate) async fn worker(world: Arc<World>, specialist: bool) {
    let deploy_at = Instant::now() + world.dice.millis(0..=8000);
    loop {
        let has_new_code = !world.has_old_code || Instant::now() >= deploy_at;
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
        let work = move |ctx, request| activity::work(for_work.clone(), ctx, request);
        if !specialist || runs {
            builder = register_writer(builder)
                .orchestration(RUN, move |ctx, input| {
                    interpreter::run(for_runs.clone(), has_new_code, ctx, input)
                })
                .activity(LOCAL, work.clone());
            builder = scheduling::limit(&world, builder, LOCAL);
        }
        if !specialist || !runs {
            builder =
                scheduling::limit(&world, register_entities(&world, builder).activity(WORK, work), WORK);
        }
        let worker = scheduling::vary(&world, builder).start().expect("the settings are valid");
        let redeploy = async {
            while !world.strikes(world.faults.crash * 5, "a worker", "shutdowns") {
                sleep(dice.millis(100..=3000)).await;
            }
        };
        tokio::select! {
            biased;
            () = link.crashed.notified() => drop(worker),
            () = sleep_until(deploy_at), if !has_new_code => worker.shutdown().await,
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

/// A client that does not die, since it could not know whether its last event had arrived.
pub(crate) fn sender(world: &Arc<World>) -> Client {
    Client::new(Link::new(world, "sender", false)).patience(PATIENCE).lease(world.lease)
}
