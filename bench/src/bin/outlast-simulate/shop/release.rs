//! Workers that are deployed again and again, some with a mistake.

use outlast_worker::{Activity, Context, Entity, Orchestration, Worker, WorkerBuilder};
use tokio::time::{Instant, sleep};

use super::{
    Shop,
    bank::{Request, Service},
    order::{self, ORDER, Order, PAY},
    senders::{self, ACCOUNT, ADD, TILL},
};
use crate::link::Link;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mistake {
    UnorderedLines,
    OrderInputType,
    ResultType,
    ActivityInputType,
    OperationPanics,
    OperationMissing,
    StateType,
}

const MISTAKES: [Mistake; 7] = [
    Mistake::UnorderedLines,
    Mistake::OrderInputType,
    Mistake::ResultType,
    Mistake::ActivityInputType,
    Mistake::OperationPanics,
    Mistake::OperationMissing,
    Mistake::StateType,
];

/// Keeps one worker going.
pub(super) async fn deploy(shop: Shop) {
    let (world, dice) = (&shop.world, &shop.world.dice);
    let mut is_first = true;
    loop {
        let is_sound_for_good = Instant::now() >= shop.sound_from;
        // An operation that no release has had is not waited for.
        let mistake = Some(dice.pick(&MISTAKES))
            .filter(|_| !is_sound_for_good && dice.chance(600))
            .filter(|&mistake| !is_first || mistake != Mistake::OperationMissing);
        let link = Link::new(world, "worker", true);
        world.log(format_args!("its release has the mistake {mistake:?}"));
        if mistake.is_some() {
            world.count("wrong deploys");
        }
        let builder = Worker::builder(link.clone())
            .lease(world.lease)
            .turn_limit(None)
            .max_deliveries(u32::MAX)
            .cached_instances(dice.pick(&[0, 100]))
            .max_activities(dice.pick(&[1, 100]))
            .shutdown_grace(dice.millis(0..=100));
        let worker = register_entity(register(&shop, builder, mistake), mistake);
        let worker = worker.start().expect("the settings are valid");
        tokio::select! {
            biased;
            () = link.crashed.notified() => drop(worker),
            () = sleep(dice.millis(100..=4000)), if !is_sound_for_good => worker.shutdown().await,
        }
        is_first &= mistake == Some(Mistake::OperationMissing) || !senders::has_account(&shop).await;
        sleep(dice.millis(0..=300)).await;
    }
}

fn register(shop: &Shop, mut worker: WorkerBuilder, mistake: Option<Mistake>) -> WorkerBuilder {
    let rotation = shop.world.dice.roll(0..=5) as usize;
    for service in Service::ALL {
        let bank = shop.bank.clone();
        worker = if mistake == Some(Mistake::ActivityInputType) {
            worker.activity(Activity::<bool, u64>::named(service.name()), |_, _| async { Ok(0) })
        } else {
            worker.activity(service.activity(), move |ctx, request| bank.clone().serve(service, ctx, request))
        };
    }
    let worker = match mistake {
        Some(Mistake::UnorderedLines) => {
            worker.orchestration(ORDER, move |ctx, order| order::run(ctx, order, rotation))
        }
        Some(Mistake::OrderInputType) => {
            worker.orchestration(Orchestration::<bool, ()>::new("order"), |_, _| async { Ok(()) })
        }
        Some(Mistake::ResultType) => worker.orchestration(ORDER, |ctx: Context, order: Order| async move {
            let quote = Request { account: order.id, value: 1 };
            ctx.call(Activity::<Request, bool>::named(Service::Quote.name()), quote).await.map(drop)
        }),
        _ => worker.orchestration(ORDER, |ctx, order| order::run(ctx, order, 0)),
    };
    worker.orchestration(PAY, order::pay).orchestration(TILL, senders::till)
}

fn register_entity(worker: WorkerBuilder, mistake: Option<Mistake>) -> WorkerBuilder {
    let as_text = Entity::<String>::new("account").operation::<u64, ()>("add");
    match mistake {
        // This panics without the message that the panic hook would print.
        Some(Mistake::OperationPanics) => {
            worker.operation(ADD, |_, _| std::panic::resume_unwind(Box::new("a mistake")))
        }
        Some(Mistake::OperationMissing) => {
            worker.operation(ACCOUNT.operation::<(), ()>("other"), |_, ()| Ok(()))
        }
        Some(Mistake::StateType) => worker.operation(as_text, |account, _| {
            account.get()?.map_or_else(|| std::panic::resume_unwind(Box::new("it has no state")), |_| Ok(()))
        }),
        _ => worker.operation(ADD, |account, points| account.set(&(account.get()?.unwrap_or(0) + points))),
    }
}
