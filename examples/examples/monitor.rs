//! Continue-as-new: polls an export until it is done, with a history that never grows.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use outlast_client::Client;
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, ActivityContext, Context, Orchestration, Result, Worker};

const MONITOR: Orchestration<u32, u32> = Orchestration::new("monitor");
const PERCENT_DONE: Activity<(), u32> = Activity::new("percent_done");

/// Returns how many rounds it took.
async fn monitor(ctx: Context, round: u32) -> Result<u32> {
    if ctx.call(PERCENT_DONE, ()).await? >= 100 {
        return Ok(round);
    }
    ctx.sleep(Duration::from_millis(200)).await?;
    // The next round starts with an empty history. What it must remember goes in its input.
    ctx.continue_as_new(round + 1).await
}

/// Stands in for a service whose export gets on by a fifth between two looks.
async fn percent_done(_: ActivityContext, (): ()) -> Result<u32> {
    static LOOKS: AtomicU32 = AtomicU32::new(1);
    let percent = 20 * LOOKS.fetch_add(1, Relaxed);
    println!("The export is {percent}% done.");
    Ok(percent)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("monitor.db")).await?;
    let worker = Worker::builder(store.clone())
        .orchestration(MONITOR, monitor)
        .activity(PERCENT_DONE, percent_done)
        .start()?;

    let client = Client::new(store);
    let rounds = client.start(MONITOR.id("export"), 1).await?.result().await?;
    let events = client.history("export").await?.len();
    println!("That took {rounds} rounds. The history holds only the last, in {events} events.");
    assert_eq!((rounds, events), (5, 6));

    worker.shutdown().await;
    Ok(())
}
