//! A deploy under running instances, in both ways: a small change behind a patch, and a rewrite as a new version.

use outlast_client::Client;
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Event, Orchestration, Result, Worker, WorkerBuilder};

const ORDER_1: Orchestration<(), String> = Orchestration::versioned("order", "1");
const ORDER_2: Orchestration<(), String> = Orchestration::versioned("order", "2");
const PACK: Activity<(), String> = Activity::new("pack");
const GIFT_WRAP: Activity<(), String> = Activity::new("gift_wrap");
const PAID: Event<()> = Event::new("paid");

/// Version 1, as it was first deployed.
async fn order_1(ctx: Context, (): ()) -> Result<String> {
    let parcel = ctx.call(PACK, ()).await?;
    ctx.wait(PAID).await?;
    Ok(format!("{parcel} by post"))
}

/// Version 1 after an edit. Without the patch, an instance that has called `PACK` would stall.
async fn order_1_patched(ctx: Context, (): ()) -> Result<String> {
    let packing = if ctx.patched("gift-wrap") { GIFT_WRAP } else { PACK };
    let parcel = ctx.call(packing, ()).await?;
    ctx.wait(PAID).await?;
    Ok(format!("{parcel} by post"))
}

/// Version 2 is free to differ in any way, because it never sees a history of version 1.
async fn order_2(ctx: Context, (): ()) -> Result<String> {
    ctx.wait(PAID).await?;
    let parcel = ctx.call(PACK, ()).await?;
    Ok(format!("{parcel} by drone"))
}

fn worker(store: &Sqlite) -> WorkerBuilder {
    Worker::builder(store.clone())
        .activity(PACK, |_, ()| async { Ok("parcel".to_owned()) })
        .activity(GIFT_WRAP, |_, ()| async { Ok("gift".to_owned()) })
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("versioning.db")).await?;
    let client = Client::new(store.clone());

    let before = worker(&store).orchestration(ORDER_1, order_1).start()?;
    let old = client.start(ORDER_1.id("version 1, begun before the deploy"), ()).await?;
    client.wait(old.id()).until_started().await?;
    before.shutdown().await;

    let after =
        worker(&store).orchestration(ORDER_1, order_1_patched).orchestration(ORDER_2, order_2).start()?;
    let patched = client.start(ORDER_1.id("version 1, begun after it"), ()).await?;
    let new = client.start(ORDER_2.id("version 2"), ()).await?;

    for (run, expected) in [(old, "parcel by post"), (patched, "gift by post"), (new, "parcel by drone")] {
        client.raise(run.id(), PAID, ()).await?;
        let outcome = run.result().await?;
        println!("{}: {outcome}", run.id());
        assert_eq!(outcome, expected);
    }

    after.shutdown().await;
    Ok(())
}
