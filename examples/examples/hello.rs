//! Three activities in sequence, on a SQLite file.

use outlast_client::Client;
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Orchestration, Result, Worker};

const GREET: Activity<String, String> = Activity::new("greet");
const TOUR: Orchestration<Vec<String>, Vec<String>> = Orchestration::new("tour");

async fn tour(ctx: Context, cities: Vec<String>) -> Result<Vec<String>> {
    let mut greetings = Vec::new();
    for city in cities {
        greetings.push(ctx.call(GREET, city).await?);
    }
    Ok(greetings)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("hello.db")).await?;
    let worker = Worker::builder(store.clone())
        .orchestration(TOUR, tour)
        .activity(GREET, |_, city| async move { Ok(format!("Hello, {city}!")) })
        .start()?;

    let cities = ["Tokyo", "Seattle", "London"].map(String::from).to_vec();
    let run = Client::new(store).start(TOUR, cities).await?;
    for greeting in run.result().await? {
        println!("{greeting}");
    }
    worker.shutdown().await;
    Ok(())
}
