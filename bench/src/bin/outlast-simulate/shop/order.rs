//! An order, and the ways in which people write the code that takes its payment and ships it.

use std::{collections::BTreeMap, time::Duration};

use futures_util::FutureExt;
use outlast_worker::{Context, Orchestration, Result, Step};
use serde::{Deserialize, Serialize};

use super::{
    bank::{Request, Service, Trouble, price_of},
    senders::{ADD, POINTS},
};
use crate::world::Dice;

pub(super) const ORDER: Orchestration<Order, ()> = Orchestration::new("order");
pub(super) const PAY: Orchestration<Request, ()> = Orchestration::new("pay");

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Order {
    pub(super) id: String,
    /// Each item, and how many of it.
    lines: Vec<(u64, u64)>,
    pub(super) undo: Undo,
    payer: Payer,
    /// Whether stock is reserved at the same time as the charge, in `ctx.all`.
    reserves_beside: bool,
}

/// How the code takes back a charge.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Undo {
    /// By a saga, whose compensation is added before the charge.
    Before,
    /// By a saga, whose compensation is added once the charge has returned.
    After,
    /// By an ordinary step, when the shipment fails.
    ByHand,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Payer {
    Activity,
    Child,
    NamedChild,
}

impl Order {
    pub(super) fn random(dice: &Dice, number: u64) -> Self {
        Self {
            id: format!("order-{number}"),
            lines: (1..=dice.roll(1..=3)).map(|item| (item, item + dice.roll(0..=1) * 10)).collect(),
            undo: dice.pick(&[Undo::Before, Undo::Before, Undo::After, Undo::ByHand, Undo::Never]),
            payer: dice.pick(&[Payer::Activity, Payer::Activity, Payer::Child, Payer::NamedChild]),
            reserves_beside: dice.chance(500),
        }
    }

    pub(super) fn price(&self) -> u64 {
        self.lines.iter().map(|&(item, count)| price_of(item) * count).sum()
    }

    pub(super) fn troubles(&self, dice: &Dice) -> BTreeMap<Service, Trouble> {
        let trouble = |service| Trouble {
            takes: Duration::from_millis(dice.pick(&[0, 0, 30, 1000, 5000])),
            failures: dice.pick(&[0, 0, 0, 0, 1, 3, 3, 7]),
            // Code that adds its compensation after the step relies on a failed step having done nothing.
            loses_reply: dice.chance(200) && (service != Service::Charge || self.undo != Undo::After),
        };
        [Service::Reserve, Service::Charge, Service::Refund, Service::Ship].map(|it| (it, trouble(it))).into()
    }

    fn request(&self, value: u64) -> Request {
        Request { account: self.id.clone(), value }
    }

    fn call(&self, ctx: &Context, service: Service, value: u64) -> Step<Result<u64>> {
        ctx.call(service.activity(), self.request(value))
    }

    async fn charge(&self, ctx: &Context, amount: u64) -> Result<()> {
        let charge = self.request(amount);
        match self.payer {
            Payer::Activity => ctx.call(Service::Charge.activity(), charge).await.map(drop),
            Payer::Child => ctx.call(PAY, charge).await,
            Payer::NamedChild => ctx.call(PAY.id(format!("pay-{}", self.id)), charge).await,
        }
    }

    /// `charged` is called as soon as the charge has returned.
    async fn prepare(&self, ctx: &Context, amount: u64, charged: impl FnOnce() + Send) -> Result<()> {
        let charge = async { self.charge(ctx, amount).await.inspect(|()| charged()) };
        let reserve = async { self.call(ctx, Service::Reserve, 0).await.map(drop) };
        if self.reserves_beside {
            ctx.all([charge.boxed(), reserve.boxed()]).await.map(drop)
        } else {
            charge.await?;
            reserve.await
        }
    }

    /// Nothing can take a shipment back, so a cancellation must not cut it short.
    async fn ship(&self, ctx: &Context) -> Result<()> {
        self.call(&ctx.shielded(), Service::Ship, 0).await.map(drop)
    }
}

/// `rotation` stands for the order of a `HashMap`, which differs from one process to the next.
pub(super) async fn run(ctx: Context, mut order: Order, rotation: usize) -> Result<()> {
    let rotation = rotation % order.lines.len();
    order.lines.rotate_left(rotation);
    let mut amount = 0;
    for &(item, count) in &order.lines {
        amount += order.call(&ctx, Service::Quote, item).await? * count;
    }
    let refund = order.request(0);
    match order.undo {
        Undo::Before | Undo::After => {
            let saga = ctx.saga();
            let add_refund_if = |undo| {
                if order.undo == undo {
                    saga.undo_with(Service::Refund.activity(), refund.clone());
                }
            };
            saga.run(async {
                add_refund_if(Undo::Before);
                order.prepare(&ctx, amount, || add_refund_if(Undo::After)).await?;
                order.ship(&ctx).await
            })
            .await?;
        }
        Undo::ByHand | Undo::Never => {
            order.prepare(&ctx, amount, || ()).await?;
            let shipped = order.ship(&ctx).await;
            if shipped.is_err() && order.undo == Undo::ByHand {
                ctx.shielded().call(Service::Refund.activity(), refund).await?;
            }
            shipped?;
        }
    }
    ctx.shielded().signal(ADD.key(POINTS), amount)
}

pub(super) async fn pay(ctx: Context, charge: Request) -> Result<()> {
    ctx.call(Service::Charge.activity(), charge).await?;
    ctx.sleep(Duration::from_millis(300)).await
}
