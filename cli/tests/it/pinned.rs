//! Hubs that a release has written, in `tests/hubs`. Every later release must open them and finish their work.

use std::{
    fs,
    future::pending,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use outlast_any::{AnyBackend, open};
use outlast_client::{BackendExt, Client, InstanceId, Schedule, Status, Timestamp, WriteLimits};
use outlast_core::backend::{self, Backend, Chunk, Scan, StoreError, Written, async_trait};

use crate::{
    depot::{self, CENTURY, ECHO, FAN, MANY, PATIENCE, until},
    images::{Site, run},
};

const HUBS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hubs");
/// Each has a folder in [`HUBS`]. A release that stores anything in a new way adds one, and changes no other.
const FORMATS: [&str; 1] = ["format-1"];
/// Fan-outs whose worker died in their first turn, before its commit and after it.
const CUT: [&str; 2] = ["half-staged", "half-dispatched"];

async fn finish_pinned(store: &str) {
    for format in FORMATS {
        let mut site = Site::new(store);
        site.load(&run("gzip", &["-dc", &format!("{HUBS}/{format}/{store}.gz")])).await;
        let store = open(site.url()).await.unwrap();
        let client = Client::new(store.clone());
        let counts = client.counts().await.unwrap().by_status;
        assert!(counts.values().all(|&instances| instances > 0), "{format}: {counts:?}");
        assert_is_cut(&store).await;

        let yearly = client.schedules().get("yearly").await.unwrap().unwrap().summary;
        assert_eq!((yearly.started, yearly.schedule.time_zone.as_deref()), (1, Some("Europe/Berlin")));
        let triggered = client.schedules().trigger("yearly").await.unwrap();
        depot::finish(&store, &CUT, &[(triggered.as_str(), "happy new year")]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sqlite() {
    finish_pinned("sqlite").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres() {
    finish_pinned("postgres").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_redis() {
    finish_pinned("redis").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_dynamodb() {
    finish_pinned("dynamodb").await;
}

async fn assert_is_cut(store: &AnyBackend) {
    let state = async |id| {
        let status = Client::new(store.clone()).get(id).await.unwrap().unwrap().status;
        (status, store.tasks(Scan::new(InstanceId::new(id).unwrap(), MANY)).await.unwrap().len())
    };
    assert_eq!(state(CUT[0]).await, (Status::Pending, 0));
    let (status, tasks) = state(CUT[1]).await;
    assert!(status == Status::Running && (1..MANY).contains(&tasks), "{status} with {tasks} tasks");
}

/// A connection whose process dies after some writes.
#[derive(Clone)]
struct Dying {
    store: AnyBackend,
    allowed: usize,
    asked: Arc<AtomicUsize>,
}

#[async_trait]
impl backend::Layer for Dying {
    fn inner(&self) -> &dyn Backend {
        &self.store
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        if self.asked.fetch_add(1, SeqCst) >= self.allowed {
            pending::<()>().await;
        }
        self.inner().write(chunk).await
    }
}

async fn fill(store: &AnyBackend) {
    let client = Client::new(store.clone());
    let yearly = Schedule::cron("0 0 1 1 *").time_zone("Europe/Berlin").start_at(Timestamp::now() + CENTURY);
    client.schedules().create("yearly", yearly, ECHO, "happy new year".to_owned()).await.unwrap();
    let first_run = client.schedules().trigger("yearly").await.unwrap();
    depot::fill(store).await;
    assert_eq!(client.wait(&first_run).timeout(PATIENCE).await.unwrap().status, Status::Completed);

    for (id, allowed) in CUT.into_iter().zip([1, 20]) {
        client.start(FAN.id(id), MANY).await.unwrap();
        let dying = Dying { store: store.clone(), allowed, asked: Arc::default() };
        let _worker = depot::fanning(dying.clone().with_limits(WriteLimits::LOWEST)).start().unwrap();
        until("the cut", async || dying.asked.load(SeqCst) > allowed).await;
    }
    assert_is_cut(store).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "is no test: run it once, to write the hubs of a new format"]
async fn write_the_newest_format() {
    let folder = Path::new(HUBS).join(FORMATS[FORMATS.len() - 1]);
    fs::create_dir(&folder).expect("a format that is pinned is never written again");
    for store in ["sqlite", "postgres", "redis", "dynamodb"] {
        let (site, file) = (Site::new(store), folder.join(store));
        fill(&open(site.url()).await.unwrap()).await;
        fs::write(&file, site.save().await).unwrap();
        run("gzip", &["-9n", file.to_str().unwrap()]);
    }
}
