//! What the tests share: servers of their own, direct commands, and a small workflow.

use std::time::{Duration, Instant};

use outlast_conformance::servers::{Kind, Server};
use outlast_core::{
    InstanceId, Status,
    backend::{Change, Expect, LeaseChange, Listing, Revision, Route, State, Wake},
};
use outlast_redis::Redis;
use outlast_worker::{Activity, Context, Orchestration, Worker, WorkerBuilder};
use redis::{FromRedisValue, cmd};

/// Long enough for a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);
pub(crate) const COUNT: Orchestration<u32, u32> = Orchestration::new("count");
pub(crate) const INCREMENT: Activity<u32, u32> = Activity::new("increment");

pub(crate) fn server(arguments: &[&str]) -> Server {
    Server::start(Kind::Redis, arguments).unwrap()
}

/// Sends the words of `line` as one command.
pub(crate) fn ask<T: FromRedisValue>(server: &Server, line: &str) -> T {
    let mut connection = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
    let mut words = line.split(' ');
    cmd(words.next().unwrap()).arg(Vec::from_iter(words)).query(&mut connection).unwrap()
}

/// Blocks until `is_so`.
pub(crate) fn until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_so() {
        assert!(Instant::now() < deadline, "waited {PATIENCE:?} until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub(crate) fn id(name: &str) -> InstanceId {
    InstanceId::new(name).unwrap()
}

/// Creates a head that is due at once.
pub(crate) fn creation(name: &str) -> Change {
    let listing = Some(Listing::new("name", Status::Pending, 1));
    let state = State { record: "record".into(), route: Route::new("route"), open: true, listing };
    Change::new(id(name), Expect::Absent).update(Revision(1), Some(state), LeaseChange::Release(Wake::At(0)))
}

/// A worker that runs `COUNT`, and still needs an `INCREMENT`.
pub(crate) fn counter(store: &Redis) -> WorkerBuilder {
    Worker::builder(store.clone()).orchestration(COUNT, |ctx: Context, steps| async move {
        let mut value = 0;
        for _ in 0..steps {
            value = ctx.call(INCREMENT, value).await?;
        }
        Ok(value)
    })
}

/// Runs one workflow from start to end.
pub(crate) async fn assert_works(store: &Redis) {
    let worker = counter(store).activity(INCREMENT, |_, n| async move { Ok(n + 1) }).start().unwrap();
    let run = outlast_client::Client::new(store.clone()).patience(PATIENCE).start(COUNT, 3).await.unwrap();
    assert_eq!(tokio::time::timeout(PATIENCE, run.result()).await.unwrap().unwrap(), 3);
    worker.shutdown().await;
}
