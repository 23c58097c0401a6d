//! One seed's run, from the first start to the last purge.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use outlast_client::Error;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{
    actors::{self, insist},
    audit, entities, life, schedule, shop,
    world::{Dice, Tally, World},
};

/// Virtual time. A run that is not over by then has lost some work.
const DEADLINE: Duration = Duration::from_secs(1800);

pub(crate) struct Outcome {
    pub(crate) violation: Option<String>,
    pub(crate) trace: Vec<String>,
    pub(crate) tally: Tally,
    /// A digest of every applied write, in order.
    pub(crate) fingerprint: u64,
}

/// Runs the seed's random programs, and then its shop.
pub(crate) fn simulate(seed: u64, traced: bool) -> Outcome {
    let programs = run(Dice::new(seed), traced, false);
    if programs.violation.is_some() {
        return programs;
    }
    let mut shop = run(Dice::new(!seed), traced, true);
    shop.trace.splice(..0, programs.trace.into_iter().filter(|_| shop.violation.is_none()));
    shop.fingerprint ^= programs.fingerprint;
    for (what, count) in programs.tally {
        *shop.tally.entry(what).or_default() += count;
    }
    shop
}

fn run(dice: Dice, traced: bool, is_shop: bool) -> Outcome {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().expect("a runtime with no I/O starts");
    runtime.block_on(async {
        let world = World::new(dice, traced, is_shop);
        world.log(format_args!("leases last {:?}; {:?}", world.lease, world.faults));
        let playing = async { if is_shop { shop::play(&world).await } else { play(&world).await } };
        tokio::select! {
            biased;
            () = world.violated.notified() => {}
            ended = playing => world.check(ended.is_ok(), format_args!("a client's call failed: {ended:?}")),
            () = sleep(DEADLINE) => world.check(false, format_args!("an acknowledged instance never ended")),
        }
        let mut notes = world.notes.lock();
        let (trace, tally) = (notes.trace.take().unwrap_or_default(), notes.tally.clone());
        Outcome { violation: notes.violation.clone(), trace, tally, fingerprint: notes.fingerprint }
    })
}

async fn play(world: &Arc<World>) -> Result<(), Error> {
    let dice = &world.dice;
    world.notes.lock().faults_left = dice.roll(1..=40);
    for n in 0..dice.roll(1..=3) {
        tokio::spawn(actors::worker(world.clone(), n > 0 && dice.chance(300)));
    }
    let lives = (0..dice.roll(1..=2)).map(|n| life::lead(world.clone(), format!("root-{n}")));
    let schedule = async { if dice.chance(150) { schedule::keep(world).await } else { Ok(Vec::new()) } };
    let entities = async { if dice.chance(300) { entities::keep(world).await } else { Ok(()) } };
    let (lives, runs, ()) = tokio::try_join!(biased; try_join_all(lives), schedule, entities)?;
    let roots = [lives.concat(), runs].concat();

    // A purge frees the id, so a start that is still on its way would begin a new instance.
    let_late_writes_land(world).await;
    let touched = world.notes.lock().touched.clone();
    for id in &touched {
        if world.oracle.get(id).await?.is_some() {
            audit::orphan(world, id).await?;
            audit::history(world, id).await?;
        }
    }
    world.notes.lock().faults_left = dice.roll(0..=6);
    for id in &roots {
        purge(world, id).await?;
    }
    // What a crash left half done is finished, or swept, once its lease has run out.
    let mut leftover = None;
    for _ in 0..60 {
        let_late_writes_land(world).await;
        // A sender that was overtaken can still create an entity, which then holds nothing.
        world.oracle.entities().clean().await?;
        audit::dead_letters(world).await?;
        leftover = audit::leftover(world).await?;
        if leftover.is_none() {
            break;
        }
        sleep(world.lease).await;
    }
    world.check(leftover.is_none(), format_args!("the purge left {leftover:?} behind"));
    Ok(())
}

/// A call that was left open can fail just as it is stopped, and have its next attempt queued after that.
pub(crate) async fn purge(world: &Arc<World>, id: &str) -> Result<(), Error> {
    loop {
        insist(world, "terminate", |client| client.terminate(id).cascade()).await?;
        match insist(world, "purge", |client| client.purge(id).cascade()).await {
            Err(Error::Unsafe { .. }) => world.count("purges refused for an open call"),
            purged => return purged.map(drop),
        }
    }
}

pub(crate) async fn let_late_writes_land(world: &World) {
    let pending = || world.notes.lock().late_until.filter(|&until| Instant::now() <= until);
    while let Some(until) = pending() {
        sleep_until(until + Duration::from_millis(1)).await;
    }
}
