//! The client's side: it starts orders, pays for them, and remembers what was acknowledged.

use std::{sync::Arc, time::Duration};

use outlast_client::{Client, Timestamp};
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval},
};

use crate::order::{ORDER, Order, PAYMENT, PAYMENTS};

/// An order that has not ended this long after the last start counts as lost.
pub(crate) const PATIENCE: Duration = Duration::from_secs(240);
const MOST_IN_FLIGHT: usize = 100;

/// An order whose start was acknowledged.
pub(crate) struct Placed {
    pub(crate) id: String,
    /// What it returned and when that was seen, or what went wrong.
    pub(crate) outcome: Result<(Order, Timestamp), String>,
}

pub(crate) struct Load {
    client: Client,
    room: Arc<Semaphore>,
    orders: JoinSet<anyhow::Result<Placed>>,
    run: i64,
}

impl Load {
    fn new(client: Client) -> Self {
        Self {
            client,
            room: Semaphore::new(MOST_IN_FLIGHT).into(),
            orders: JoinSet::new(),
            run: Timestamp::now().as_millis(),
        }
    }

    pub(crate) async fn steady(
        client: Client,
        starts_a_second: u32,
        length: Duration,
    ) -> anyhow::Result<Self> {
        let (mut load, began, mut ticks) =
            (Self::new(client), Instant::now(), interval(Duration::from_secs(1) / starts_a_second));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while ticks.tick().await - began < length {
            load.place(true, began + length).await?;
        }
        Ok(load)
    }

    pub(crate) async fn at_once(client: Client, orders: u64) -> anyhow::Result<Self> {
        let mut load = Self::new(client);
        for n in 0..orders {
            load.place(n % 50 == 0, Instant::now()).await?;
        }
        Ok(load)
    }

    async fn place(&mut self, is_full: bool, last_start: Instant) -> anyhow::Result<()> {
        let (client, room) = (self.client.clone(), self.room.clone().acquire_owned().await?);
        let id = format!("order-{}-{}", self.run, self.orders.len());
        self.orders.spawn(async move {
            let run =
                client.start(ORDER.id(&id), Order { id: id.clone(), is_full, ..Order::default() }).await?;
            let outcome = async {
                for payment in PAYMENTS.into_iter().filter(|_| is_full) {
                    client.raise(&id, PAYMENT, payment).await?;
                }
                Ok((
                    run.result()
                        .timeout(PATIENCE + last_start.saturating_duration_since(Instant::now()))
                        .await?,
                    Timestamp::now(),
                ))
            };
            let outcome = outcome.await.map_err(|error: outlast_client::Error| error.to_string());
            drop(room);
            Ok(Placed { id, outcome })
        });
        Ok(())
    }

    pub(crate) async fn drain(self) -> anyhow::Result<Vec<Placed>> {
        self.orders.join_all().await.into_iter().collect()
    }
}
