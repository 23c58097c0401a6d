//! Gives a worker random limits, strategies and pressure, and checks that it keeps to the limits.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use outlast_worker::{Activity, ActivityContext, Observer, Outcome, RoundRobin, Usage, WorkerBuilder};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    activity::{Reply, Request},
    world::World,
};

struct Warden {
    world: Arc<World>,
    name: String,
    at_once: usize,
    rate: (usize, Duration),
    running: Mutex<usize>,
    starts: Mutex<VecDeque<Instant>>,
}

pub(crate) fn limit(
    world: &Arc<World>,
    worker: WorkerBuilder,
    activity: Activity<Request, Reply>,
) -> WorkerBuilder {
    let dice = &world.dice;
    if !dice.chance(400) {
        return worker;
    }
    world.count("limited activities");
    let (at_once, rate) = (dice.pick(&[1, 2, 100]), (dice.pick(&[1, 3, 1000]), dice.millis(1..=300)));
    let name = activity.name().to_owned();
    worker.concurrency_limit(activity.clone(), at_once).rate_limit(activity, rate.0, rate.1).observer(
        Warden { world: world.clone(), name, at_once, rate, running: 0.into(), starts: Mutex::default() },
    )
}

pub(crate) fn vary(world: &World, mut worker: WorkerBuilder) -> WorkerBuilder {
    let dice = world.dice.clone();
    if dice.chance(300) {
        worker = worker.strategy(RoundRobin);
    }
    if dice.chance(150) {
        world.count("workers under pressure");
        worker = worker.memory_threshold(0.5).gauge(move || Usage::new(None, dice.pick(&[0.1, 0.1, 0.9])));
    }
    worker
}

impl Observer for Warden {
    fn started(&self, activity: &ActivityContext) {
        if activity.name() != self.name {
            return;
        }
        let (mut running, mut starts, name) = (self.running.lock(), self.starts.lock(), &self.name);
        *running += 1;
        starts.retain(|start| start.elapsed() < self.rate.1);
        starts.push_back(Instant::now());
        self.world.check(*running <= self.at_once, format_args!("{running} of {name} ran at once"));
        self.world.check(starts.len() <= self.rate.0, format_args!("{name} started past its rate"));
    }

    fn ended(&self, activity: &ActivityContext, _: Outcome<'_>, _: Duration) {
        *self.running.lock() -= usize::from(activity.name() == self.name);
    }
}
