//! Kills a worker process in the middle of 100 parallel activities, and shows that another finishes the
//! instance without running any recorded activity again.

use std::{
    collections::BTreeSet,
    fs::{self, OpenOptions},
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context as _, ensure};
use outlast_client::{Client, HistoryEvent};
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Orchestration, Result, Worker};
use tokio::time::{sleep, timeout};

const WIDTH: u64 = 100;
const SQUARE: Activity<u64, u64> = Activity::new("square");
const SUM_OF_SQUARES: Orchestration<u64, u64> = Orchestration::new("sum_of_squares");

async fn sum_of_squares(ctx: Context, width: u64) -> Result<u64> {
    let squares = ctx.all((1..=width).map(|n| ctx.call(SQUARE, n))).await?;
    Ok(squares.iter().sum())
}

/// Each run of the activity is noted in `ledger`, outside the engine. Those above `stuck_above` never end.
fn start_worker(store: Sqlite, ledger: PathBuf, stuck_above: u64) -> anyhow::Result<Worker> {
    let square = move |_, n: u64| {
        let ledger = ledger.clone();
        async move {
            OpenOptions::new()
                .create(true)
                .append(true)
                .open(ledger)?
                .write_all(format!("{n}\n").as_bytes())?;
            sleep(if n > stuck_above { Duration::MAX } else { Duration::from_millis(5 * n) }).await;
            Ok(n * n)
        }
    };
    // A short lease, so that the takeover does not wait the default 15 seconds.
    let builder = Worker::builder(store).lease(Duration::from_secs(2));
    Ok(builder.orchestration(SUM_OF_SQUARES, sum_of_squares).activity(SQUARE, square).start()?)
}

/// The inputs of the activities whose results are in the history.
async fn recorded(client: &Client, id: &str) -> anyhow::Result<BTreeSet<u64>> {
    let history = client.history(id).await?;
    let squares = history.iter().filter_map(|event| match event {
        HistoryEvent::ActivityCompleted { output, .. } => Some(output.decode::<u64>()),
        _ => None,
    });
    squares.map(|square| Ok(square?.isqrt())).collect()
}

/// The child process. It ends by itself if its parent goes away, which closes its standard input.
async fn doomed_worker(folder: &Path) -> anyhow::Result<()> {
    let store = Sqlite::open(folder.join("hub.db")).await?;
    let _worker = start_worker(store, folder.join("before"), WIDTH * 9 / 10)?;
    tokio::task::spawn_blocking(|| std::io::stdin().read_line(&mut String::new())).await??;
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    if let Some(folder) = std::env::args_os().nth(1) {
        return doomed_worker(folder.as_ref()).await;
    }
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("hub.db")).await?;
    let client = Client::new(store.clone());
    let run = client.start(SUM_OF_SQUARES, WIDTH).await?;

    let mut child =
        Command::new(std::env::current_exe()?).arg(folder.path()).stdin(Stdio::piped()).spawn()?;
    println!("Process {} is running {WIDTH} activities in parallel.", child.id());
    let part_way = timeout(Duration::from_secs(60), async {
        while recorded(&client, run.id()).await?.len() < 40 {
            sleep(Duration::from_millis(5)).await;
        }
        anyhow::Ok(())
    });
    let part_way = part_way.await;
    child.kill()?;
    child.wait()?;
    part_way.context("the first process made no progress")??;
    let before = recorded(&client, run.id()).await?;
    println!("Killed it with {} results recorded. Resuming in this process.", before.len());

    let ledger = folder.path().join("after");
    let worker = start_worker(store, ledger.clone(), WIDTH)?;
    let sum = run.result().timeout(Duration::from_secs(60)).await?;
    worker.shutdown().await;

    let after: BTreeSet<u64> =
        fs::read_to_string(ledger)?.lines().map(str::parse).collect::<Result<_, _>>()?;
    let repeated: Vec<_> = before.intersection(&after).collect();
    println!("Finished with the sum {sum}, after running the {} that were left.", after.len());
    println!("Recorded activities that ran again: {}", repeated.len());
    ensure!(repeated.is_empty(), "these recorded activities ran again: {repeated:?}");
    ensure!(sum == (1..=WIDTH).map(|n| n * n).sum::<u64>(), "the sum is wrong");
    Ok(())
}
