//! An event with a timeout: one expense is approved, and nobody answers for the other.

use std::time::Duration;

use outlast_client::Client;
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Event, Orchestration, Result, Worker};

const EXPENSE: Orchestration<u32, String> = Orchestration::new("expense");
const PAY: Activity<u32, String> = Activity::new("pay");
const DECISION: Event<bool> = Event::new("decision");

/// It could as well be three weeks. The wait holds no worker, and survives a restart.
const PATIENCE: Duration = Duration::from_secs(1);

async fn expense(ctx: Context, euros: u32) -> Result<String> {
    match ctx.wait(DECISION.timeout(PATIENCE)).await? {
        Some(true) => ctx.call(PAY, euros).await,
        Some(false) => Ok("rejected".into()),
        None => Ok("nobody answered".into()),
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("approval.db")).await?;
    let client = Client::new(store.clone());

    let taxi = client.start(EXPENSE.id("taxi"), 40).await?;
    let yacht = client.start(EXPENSE.id("yacht"), 900_000).await?;
    // An event that comes early is kept until the code waits for it.
    client.raise("taxi", DECISION, true).await?;

    let worker = Worker::builder(store)
        .orchestration(EXPENSE, expense)
        .activity(PAY, |_, euros| async move { Ok(format!("paid {euros} euros")) })
        .start()?;

    for (run, expected) in [(taxi, "paid 40 euros"), (yacht, "nobody answered")] {
        let outcome = run.result().await?;
        println!("{}: {outcome}", run.id());
        assert_eq!(outcome, expected);
    }

    worker.shutdown().await;
    Ok(())
}
