//! Retention, on a paused clock. A sandbox turns it off, so this sets up a worker of its own.

use outlast_client::{Client, Status, Timestamp};
use outlast_core::backend::{Environment, SystemEnvironment};
use outlast_memory::Memory;
use outlast_worker::{Context, Orchestration, Worker};
use tokio::time::{Instant, sleep};

use crate::{DAY, HOUR, SECOND};

pub(crate) struct Paused(pub(crate) Instant);

impl Environment for Paused {
    fn now(&self) -> Timestamp {
        Timestamp::EPOCH + DAY + self.0.elapsed()
    }

    fn random(&self) -> u128 {
        SystemEnvironment.random()
    }
}

#[tokio::test(start_paused = true)]
async fn retention_gets_past_more_kept_instances_than_one_round_reads() {
    const NOTHING: Orchestration<(), ()> = Orchestration::new("nothing");
    const PARENT: Orchestration<(), ()> = Orchestration::new("parent");
    const CHILDREN: u64 = 2100;
    let parent = |ctx: Context, ()| async move {
        ctx.all((0..CHILDREN).map(|_| ctx.call(NOTHING, ()))).await?;
        ctx.sleep(DAY).await
    };
    let store = Memory::with_environment(Paused(Instant::now()));
    let _worker = Worker::builder(store.clone())
        .turn_limit(None)
        .retention(Status::Completed, HOUR)
        .orchestration(PARENT, parent)
        .orchestration(NOTHING, |_, ()| async { Ok(()) })
        .start()
        .unwrap();
    let client = Client::new(store);
    let completed = async || client.counts().await.unwrap().by_status[&Status::Completed];
    // It is the oldest, so all the children come before it in the listing.
    client.start(NOTHING.id("oldest"), ()).await.unwrap();
    sleep(SECOND / 1000).await;
    client.start(PARENT.id("parent"), ()).await.unwrap();
    sleep(HOUR - SECOND).await;
    assert_eq!(completed().await, CHILDREN + 1);

    sleep(SECOND * 300).await;
    assert_eq!((client.get("oldest").await.unwrap(), completed().await), (None, CHILDREN));
    client.terminate("parent").await.unwrap();
    sleep(SECOND * 300).await;
    assert_eq!(completed().await, 0);
}
