//! A graph of 10,000 tasks with random dependencies, on SQLite. A third compute, a third write and read a file,
//! and a third talk to a server on loopback. An argument sets another number of tasks.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    path::Path,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{Context as _, ensure};
use outlast_client::Client;
use outlast_sqlite::Sqlite;
use outlast_worker::{
    Activity, Context, Orchestration, Result, Worker,
    graph::{Graph, Task, TaskState},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

/// A task's place, and a digest of its dependencies' results.
type Job = (usize, u64);

const COMPUTE: Activity<Job, u64> = Activity::new("compute");
const FILE: Activity<Job, u64> = Activity::new("file");
const NETWORK: Activity<Job, u64> = Activity::new("network");
/// Takes the places of each task's dependencies.
const STRESS: Orchestration<Vec<Vec<usize>>, ()> = Orchestration::new("stress");

async fn stress(ctx: Context, plan: Vec<Vec<usize>>) -> Result<()> {
    let mut graph = Graph::new(&ctx, "stress");
    let mut tasks: Vec<Task<u64>> = Vec::new();
    for (place, needs) in plan.iter().enumerate() {
        let activity = [COMPUTE, FILE, NETWORK][place % 3].clone();
        let needs: Vec<_> = needs.iter().map(|&need| tasks[need]).collect();
        let input = move |results: Vec<u64>| (place, results.into_iter().fold(0, u64::wrapping_add));
        tasks.push(graph.task(format!("task-{place}")).needs(needs).call(activity, input));
    }
    // This keeps the open connections within the server's backlog.
    graph.max_running(128);
    graph.run().await.map(drop)
}

/// When a task started and ended, as the task itself saw it.
#[derive(Clone, Default)]
struct Times {
    start: OnceLock<Instant>,
    end: OnceLock<Instant>,
}

impl Times {
    fn start(&self) {
        self.start.get_or_init(Instant::now);
    }

    fn end(&self, result: u64) -> u64 {
        self.end.get_or_init(Instant::now);
        result
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn write_and_read(path: &Path, seed: u64) -> std::io::Result<u64> {
    std::fs::write(path, seed.to_be_bytes().repeat(512))?;
    let bytes = std::fs::read(path)?;
    std::fs::remove_file(path)?;
    Ok(hash(bytes))
}

/// Answers each connection's number with its hash.
async fn serve(listener: TcpListener) {
    while let Ok((mut stream, _)) = listener.accept().await {
        tokio::spawn(async move {
            let number = stream.read_u64().await?;
            stream.write_u64(hash(number)).await
        });
    }
}

fn show_progress(times: &[Times], began: Instant) {
    let ended = times.iter().filter(|task| task.end.get().is_some()).count();
    let running = times.iter().filter(|task| task.start.get().is_some()).count() - ended;
    eprint!(
        "\r{ended:>6} of {} done, {running:>3} running, {:.1} s",
        times.len(),
        began.elapsed().as_secs_f64()
    );
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let size = std::env::args().nth(1).map_or(Ok(10_000), |size| size.parse());
    let size: usize = size.context("the argument must be a number of tasks")?;
    // Each task needs up to four of the thousand before it, drawn afresh for every run.
    let seed = hash(Instant::now());
    let draw = |what: (usize, usize), below: usize| (hash((seed, what)) % below as u64) as usize;
    let needs = |place: usize| {
        (1..=draw((place, 0), 5).min(place)).map(move |n| place - 1 - draw((place, n), place.min(1000)))
    };
    let plan: Vec<Vec<usize>> = (0..size).map(|place| needs(place).collect()).collect();

    let folder = tempfile::tempdir()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (address, files) = (listener.local_addr()?, folder.path().to_owned());
    tokio::spawn(serve(listener));

    let times: Arc<[Times]> = vec![Times::default(); size].into();
    let [of_compute, of_file, of_network] = [(); 3].map(|()| times.clone());
    let store = Sqlite::open(folder.path().join("graph_stress.db")).await?;
    let worker = Worker::builder(store.clone())
        .orchestration(STRESS, stress)
        .cpu_activity(COMPUTE, move |_, (place, seed)| {
            of_compute[place].start();
            Ok(of_compute[place].end((0..20_000).fold(seed, |digest, _| hash(digest))))
        })
        .blocking_activity(FILE, move |_, (place, seed)| {
            of_file[place].start();
            Ok(of_file[place].end(write_and_read(&files.join(place.to_string()), seed)?))
        })
        .activity(NETWORK, move |_, (place, seed)| {
            let times = of_network.clone();
            async move {
                times[place].start();
                let mut stream = TcpStream::connect(address).await?;
                stream.write_u64(seed).await?;
                Ok(times[place].end(stream.read_u64().await?))
            }
        })
        .start()?;

    let (client, began) = (Client::new(store), Instant::now());
    let run = client.start(STRESS, plan.clone()).await?;
    let mut result = run.result().into_future();
    let result = loop {
        let waited = tokio::time::timeout(Duration::from_millis(100), &mut result).await;
        show_progress(&times, began);
        if let Ok(result) = waited {
            break result;
        }
    };
    let seconds = began.elapsed().as_secs_f64();
    eprintln!();
    worker.shutdown().await;
    result?;

    // A task is done if it saw its own end, and the graph has recorded that.
    let report = client.graphs(run.id()).await?.pop().context("the graph has no report")?;
    let tasks = report.tasks.iter().zip(&*times);
    let done =
        tasks.filter(|(task, own)| task.state == TaskState::Finished && own.end.get().is_some()).count();
    let edges =
        || plan.iter().zip(&*times).flat_map(|(needs, task)| needs.iter().map(move |&need| (need, task)));
    let is_early = |&(need, task): &(usize, &Times)| {
        task.start.get().is_some_and(|start| times[need].end.get().is_none_or(|end| start < end))
    };
    let (violations, edges) = (edges().filter(is_early).count(), edges().count());
    println!(
        r#"{{"done":{done},"order_violations":{violations},"dependencies":{edges},"seconds":{seconds:.2}}}"#
    );
    ensure!(done == size && violations == 0, "the graph did not run as it was declared");
    Ok(())
}
