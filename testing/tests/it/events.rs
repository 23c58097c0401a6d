//! Backlogs of events at their full size, and idempotency keys over days, on a paused clock.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use outlast_client::{Client, Error, InstanceId, Status};
use outlast_core::{
    backend::{Backend, Chunk, Layer, Scan, Section, StoreError, Written, async_trait},
    engine::guest::roster,
};
use outlast_memory::Memory;
use outlast_worker::{Activity, Context, Event, Orchestration, Result, Worker};
use tokio::time::{Instant, sleep};

use crate::{DAY, HOUR, retention::Paused};

const ITEM: Event<(usize, String)> = Event::new("item");
const HANDLE: Activity<usize, ()> = Activity::new("handle");
/// Handles the items from the first number up to the second.
const LOOP: Orchestration<(usize, usize), ()> = Orchestration::new("loop");

async fn work_off(ctx: Context, (first, end): (usize, usize)) -> Result<()> {
    for next in first..end {
        if ctx.should_continue_as_new() {
            return ctx.continue_as_new((next, end)).await;
        }
        assert_eq!(ctx.wait(ITEM).await?.0, next);
        ctx.call(HANDLE, next).await?;
    }
    Ok(())
}

/// Counts the bytes that are written.
struct Weighing(Memory, Arc<AtomicUsize>);

#[async_trait]
impl Layer for Weighing {
    fn inner(&self) -> &dyn Backend {
        &self.0
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        self.1.fetch_add(chunk.size(), Relaxed);
        self.0.write(chunk).await
    }
}

fn deploy(store: impl Backend) -> outlast_worker::WorkerBuilder {
    Worker::builder(store)
        .turn_limit(None)
        .orchestration(LOOP, work_off)
        .activity(HANDLE, |_, _| async { Ok(()) })
}

/// How many bytes a worker writes to work off `count` events of `size` bytes.
async fn cost(count: usize, size: usize) -> usize {
    let (store, written) = (Memory::with_environment(Paused(Instant::now())), Arc::default());
    let client = Client::new(store.clone());
    let run = client.start(LOOP.id("loop"), (0, count)).await.unwrap();
    for n in 0..count {
        client.raise("loop", ITEM, (n, "x".repeat(size))).await.unwrap();
    }
    let _worker = deploy(Weighing(store, Arc::clone(&written))).start().unwrap();
    run.result().timeout(HOUR).await.unwrap();
    assert!(client.dead_letters().list().await.unwrap().dead_letters.is_empty());
    written.load(Relaxed)
}

#[tokio::test(start_paused = true)]
async fn ten_times_the_backlog_of_small_events_costs_ten_times_as_much() {
    let (short, long) = (cost(1200, 10).await, cost(12_000, 10).await);
    assert!(long < short * 11, "{short} bytes, and then {long}");
}

#[tokio::test(start_paused = true)]
async fn a_backlog_of_large_events_is_written_about_once() {
    let written = cost(200, 100_000).await;
    assert!(written < 200 * 100_000 * 5 / 4, "{written} bytes");
}

#[tokio::test(start_paused = true)]
async fn a_key_is_known_for_seven_days_even_past_retention_and_is_then_removed() {
    let store = Memory::with_environment(Paused(Instant::now()));
    let client = Client::new(store.clone());
    let raise = |id: &'static str| client.raise(id, ITEM, (0, String::new())).key("delivery-1");
    for (id, end) in [("purged", 1), ("running", 2)] {
        client.start(LOOP.id(id), (0, end)).await.unwrap();
        raise(id).await.unwrap();
    }
    // No worker runs while the days pass, since it would look for work every second of them.
    let work_after = async |pause| {
        sleep(pause).await;
        let worker = deploy(store.clone()).retention(Status::Completed, HOUR).start().unwrap();
        sleep(HOUR / 12).await;
        worker.shutdown().await;
    };
    work_after(HOUR).await;
    work_after(DAY * 7 - HOUR * 2).await;
    assert_eq!(client.get("purged").await.unwrap(), None);
    raise("purged").await.unwrap();
    raise("running").await.unwrap();
    work_after(DAY * 2).await;
    assert_eq!(client.get("running").await.unwrap().unwrap().status, Status::Running);

    assert!(matches!(raise("purged").await, Err(Error::NotFound { .. })));
    for id in [roster::holder(), InstanceId::new("running").unwrap()] {
        let pages = store.scan(Section::Pages, Scan::new(id.clone(), 100)).await.unwrap();
        assert!(pages.iter().all(|page| page.key.group < 7 << 60), "{pages:?}");
        assert_eq!(store.tasks(Scan::new(id, 1)).await.unwrap(), []);
    }
}
