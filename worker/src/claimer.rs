//! Finds work that this worker can run, claims as much as it has room for, and sleeps until there is more.

use std::{sync::Arc, time::Duration};

use outlast_core::{
    backend::{Claim, Claimed, Millis, Queue, QueueKind, QueueQuery, Route, StoreError, Topic},
    engine::{meters, route::Address},
};
use tokio::time::{Instant, sleep};

use crate::{
    activity, errand, instance,
    lease::Grant,
    slots::{Slot, Slots},
    worker::Shared,
};

/// The most instances, and the most tasks, in one claim.
const MOST_PER_CLAIM: usize = 512;
/// How long queued work waits before the fast path stops passing slots on.
const PATIENCE: Millis = 50;
/// A store's queues may lag behind its hints, so an idle worker looks again this soon, and then ever later.
const SECOND_LOOK: Duration = Duration::from_millis(10);

/// The sorts of work that have slots of their own.
#[derive(Clone, Copy, PartialEq)]
enum Sort {
    Instance,
    Activity,
    Errand,
}

impl Sort {
    fn of(kind: QueueKind, route: &Route) -> Self {
        match kind {
            QueueKind::Instances => Self::Instance,
            QueueKind::Tasks if Address::of(route).is_some_and(|address| !address.is_query) => Self::Activity,
            QueueKind::Tasks => Self::Errand,
        }
    }
}

/// What one look at the queues came to.
enum Round {
    Claimed,
    /// Work was due, and others got it first or the store's index is behind.
    Missed,
    /// Nothing to claim for this long, unless a hint comes or the sorts marked get a free slot.
    Idle {
        pause: Duration,
        instances: bool,
        activities: bool,
        errands: bool,
    },
}

pub(crate) async fn run(shared: Arc<Shared>) {
    let (store, query) = (&shared.store, shared.registry.queues());
    let mut hints = store.backend().wakeups().subscribe(Topic::WORK);
    let (mut misses, mut failures) = (0_u32, 0_u32);
    let mut next_look = SECOND_LOOK;
    while !shared.stopping.is_cancelled() {
        hints.clear();
        let round = round(&shared, &query).await;
        match (&round, failures) {
            (Err(error), 0) => tracing::warn!(%error, "cannot claim work; waiting for the store"),
            (Ok(_), 1..) => tracing::info!("the store is back"),
            _ => {}
        }
        failures = if round.is_err() { failures.saturating_add(1) } else { 0 };
        misses = if matches!(round, Ok(Round::Missed)) { misses.saturating_add(1) } else { 0 };
        let longest = std::mem::replace(&mut next_look, SECOND_LOOK);
        match round {
            // A store that never has to wait would otherwise keep this thread to itself.
            Ok(Round::Claimed) => tokio::task::consume_budget().await,
            Ok(Round::Missed) => tokio::select! {
                biased;
                () = shared.stopping.cancelled() => {}
                () = hints.hinted() => {}
                _ = store.back_off(misses - 1) => {}
            },
            Ok(Round::Idle { pause, instances, activities, errands }) => tokio::select! {
                biased;
                () = shared.stopping.cancelled() => {}
                () = hints.hinted() => {}
                () = shared.instance_slots.available(), if instances => {}
                () = shared.activity_slots.available(), if activities => {}
                () = shared.errand_slots.available(), if errands => {}
                () = sleep(pause.min(longest)) => next_look = longest.saturating_mul(4),
            },
            Err(_) => drop(shared.stopping.run_until_cancelled(store.back_off(failures)).await),
        }
    }
}

async fn round(shared: &Arc<Shared>, query: &QueueQuery) -> Result<Round, StoreError> {
    let backend = shared.store.backend();
    let mut queues = backend.queues(query.clone()).await?;
    queues.due.retain(|(queue, _)| shared.registry.serves(queue));
    queues.due.sort_unstable();
    let now = queues.now;

    // Random, because a counter can fall into step with the work and pick the same queue each time.
    let (mut wants, rotation) = (Vec::new(), shared.store.environment().random() as usize);
    let due = queues.due.iter().filter(|(_, due)| *due <= now);
    let due: Vec<_> =
        due.map(|(queue, due)| (Sort::of(queue.kind, &queue.route), queue, now - due)).collect();
    let mut reserve = |sort, slots| share(&due, sort, slots, rotation, &mut wants);
    let slots = [
        reserve(Sort::Instance, &shared.instance_slots),
        reserve(Sort::Activity, &shared.activity_slots),
        reserve(Sort::Errand, &shared.errand_slots),
    ];
    if wants.is_empty() {
        let is_due = |wanted| due.iter().any(|(sort, ..)| *sort == wanted);
        let [instances, activities, errands] = [Sort::Instance, Sort::Activity, Sort::Errand].map(is_due);
        // Look again when something comes due, and when what is due has waited long enough to contest a slot.
        let times = queues.due.iter().map(|&(_, due)| if due <= now { due + PATIENCE } else { due });
        let next = times.filter(|&at| at > now).min().map(|at| Duration::from_millis(at.abs_diff(now)));
        let pause = next.unwrap_or(Duration::MAX).min(backend.wakeups().poll_interval());
        return Ok(Round::Idle { pause, instances, activities, errands });
    }

    let grant = Grant { token: shared.store.environment().token(), asked_at: Instant::now() };
    let claimed = backend.claim(Claim::new(wants, grant.token, shared.settings.lease)).await?;
    if claimed.instances.is_empty() && claimed.tasks.is_empty() {
        return Ok(Round::Missed);
    }
    report_waits(&due, &claimed);
    start(shared, claimed, grant, slots);
    Ok(Round::Claimed)
}

/// A claim does not say when each item was due, so the oldest of each queue stands for them.
fn report_waits(waited: &[(Sort, &Queue, Millis)], claimed: &Claimed) {
    for &(sort, queue, waited) in waited {
        let kind = match sort {
            Sort::Instance if !claimed.instances.is_empty() => "instance",
            Sort::Activity if claimed.tasks.iter().any(|task| task.route == queue.route) => "activity",
            _ => continue,
        };
        if let Some(address) = Address::of(&queue.route) {
            meters::queue_wait(
                kind,
                address.queue,
                address.name,
                Duration::from_millis(waited.unsigned_abs()),
            );
        }
    }
}

/// Takes the free slots, and shares them evenly among the due queues of one sort. `rotation` decides which
/// get the odd ones, so that each queue has its turn even when only one slot is free.
fn share(
    waited: &[(Sort, &Queue, Millis)],
    sort: Sort,
    slots: &Arc<Slots>,
    rotation: usize,
    wants: &mut Vec<(Queue, usize)>,
) -> Vec<Slot> {
    let due: Vec<_> = waited.iter().filter(|(own, ..)| *own == sort).collect();
    let taken = if due.is_empty() { Vec::new() } else { slots.take(MOST_PER_CLAIM) };
    let is_overdue = due.iter().any(|(.., waited)| *waited >= PATIENCE);
    slots.set_contested(is_overdue && (taken.is_empty() || slots.is_contested()));
    for (place, &&(_, queue, _)) in due.iter().enumerate() {
        let is_odd = (place + rotation % due.len()) % due.len() < taken.len() % due.len();
        let count = taken.len() / due.len() + usize::from(is_odd);
        if count > 0 {
            wants.push((queue.clone(), count));
        }
    }
    taken
}

fn start(
    shared: &Arc<Shared>,
    claimed: Claimed,
    grant: Grant,
    [instances, mut activities, mut errands]: [Vec<Slot>; 3],
) {
    for (instance, slot) in claimed.instances.into_iter().zip(instances) {
        shared.spawn(instance::run(shared.clone(), instance, grant, claimed.now, slot));
    }
    for task in claimed.tasks {
        let is_activity = Sort::of(QueueKind::Tasks, &task.route) == Sort::Activity;
        match if is_activity { activities.pop() } else { errands.pop() } {
            Some(slot) if is_activity => {
                shared.spawn(activity::run_claimed(shared.clone(), task, grant, slot))
            }
            Some(slot) => shared.spawn(errand::run(shared.clone(), task, grant, slot)),
            None => {}
        }
    }
}
