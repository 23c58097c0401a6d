//! A hub with something of every kind under way, and the check that all of it then finishes as it should.

use std::{future::pending, time::Duration};

use outlast_any::AnyBackend;
use outlast_client::{Client, HistoryEvent, Schedule, Status, Timestamp};
use outlast_worker::{
    Activity, ActivityContext, Backend, Context, Entity, EntityContext, Event, Operation, Orchestration,
    Result, Worker, WorkerBuilder,
};
use tokio::time::{Instant, sleep};

pub(crate) const ECHO: Orchestration<String, String> = Orchestration::new("echo");
/// Returns this many of [`NOTE`], in the order that they came.
const COLLECT: Orchestration<usize, Vec<usize>> = Orchestration::new("collect");
const PARENT: Orchestration<(), Vec<usize>> = Orchestration::new("parent");
pub(crate) const FAN: Orchestration<usize, usize> = Orchestration::new("fan");
const UPLOAD: Orchestration<(), String> = Orchestration::new("upload");
const SHIP: Orchestration<(), String> = Orchestration::new("ship");
const BUGGY: Orchestration<(), ()> = Orchestration::new("buggy");
const NAP: Orchestration<(), ()> = Orchestration::new("nap");
const PATIENT: Orchestration<(), Option<usize>> = Orchestration::new("patient");
const COUNTDOWN: Orchestration<u32, usize> = Orchestration::new("countdown");
const LOCKER: Orchestration<(), ()> = Orchestration::new("locker");
const DOUBLE: Activity<usize, usize> = Activity::new("double");
const SEND: Activity<(), String> = Activity::new("send");
const CARRIER: Activity<(), String> = Activity::new("carrier");
const NOTE: Event<usize> = Event::new("note");
const LOG: Entity<Vec<usize>> = Entity::new("log");
const APPEND: Operation<Vec<usize>, usize, ()> = LOG.operation("append");

/// More than one write of DynamoDB holds, and more than one read of a move.
pub(crate) const MANY: usize = 130;
/// These make the hub larger than one batch of a move.
const FILLERS: usize = 30;
const DAY: Duration = Duration::from_secs(86_400);
/// What must not come due waits this long, because pinned hubs are opened years later.
pub(crate) const CENTURY: Duration = Duration::from_secs(36_500 * 86_400);
pub(crate) const PATIENCE: Duration = Duration::from_secs(300);

/// Several pages of history. It repeats, so that it packs well, but no two pages are alike.
fn large() -> String {
    (0..150_000).map(|n| format!("{},", n % 997)).collect()
}

pub(crate) fn fanning(store: impl Backend) -> WorkerBuilder {
    Worker::builder(store).orchestration(FAN, |ctx: Context, width| async move {
        Ok(ctx.all((0..width).map(|n| ctx.call(DOUBLE, n))).await?.iter().sum())
    })
}

fn orchestrations(store: &AnyBackend, is_mended: bool) -> WorkerBuilder {
    fanning(store.clone())
        .orchestration(ECHO, |_, text| async { Ok(text) })
        .orchestration(COLLECT, |ctx: Context, count| async move {
            ctx.all((0..count).map(|_| ctx.wait(NOTE))).await
        })
        .orchestration(PARENT, |ctx: Context, ()| async move { ctx.call(COLLECT.id("child"), 1).await })
        .orchestration(UPLOAD, |ctx: Context, ()| async move { ctx.call(SEND, ()).await })
        .orchestration(SHIP, |ctx: Context, ()| async move { ctx.call(CARRIER, ()).await })
        .orchestration(BUGGY, move |_, ()| async move {
            assert!(is_mended, "as planned");
            Ok(())
        })
        .orchestration(NAP, |ctx: Context, ()| async move { ctx.sleep(Duration::from_secs(10)).await })
        .orchestration(PATIENT, |ctx: Context, ()| async move { ctx.wait(NOTE.timeout(CENTURY)).await })
        .orchestration(COUNTDOWN, |ctx: Context, left| async move {
            if left == 0 { ctx.wait(NOTE).await } else { ctx.continue_as_new(left - 1).await }
        })
        .orchestration(LOCKER, |ctx: Context, ()| async move {
            let _lock = ctx.lock([LOG.key("main")]).await?;
            let number = ctx.wait(NOTE).await?;
            ctx.call(APPEND.key("main"), number).await
        })
        .operation(APPEND, |log: &mut EntityContext<Vec<usize>>, number| -> Result<()> {
            let mut numbers = log.get()?.unwrap_or_default();
            numbers.push(number);
            log.set(&numbers)
        })
        .activity(CARRIER, move |_, ()| async move {
            if is_mended { Ok("shipped".into()) } else { Err("away".into()) }
        })
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !holds().await {
        assert!(began.elapsed() < PATIENCE, "waited in vain for {what}");
        sleep(Duration::from_millis(50)).await;
    }
}

async fn reaches(client: &Client, id: &str, status: Status) {
    let has_it = async || client.get(id).await.unwrap().is_some_and(|instance| instance.status == status);
    until(&format!("{id} to be {status}"), has_it).await;
}

/// Leaves instances in every status. The oldest, `upload`, has a task with progress, which nobody holds.
pub(crate) async fn fill(store: &AnyBackend) {
    let (client, (beat, mut beaten)) = (Client::new(store.clone()), tokio::sync::mpsc::channel(1));
    let send = move |ctx: ActivityContext, ()| {
        let beat = beat.clone();
        async move {
            ctx.heartbeat("half").await?;
            let _ = beat.try_send(());
            pending().await
        }
    };
    let worker =
        orchestrations(store, false).activity(SEND, send).shutdown_grace(Duration::ZERO).start().unwrap();
    client.start(UPLOAD.id("upload"), ()).await.unwrap();
    beaten.recv().await.unwrap();

    client.start(ECHO.id("large").tag("size", "xl"), large()).await.unwrap();
    client.start(PARENT.id("parent"), ()).await.unwrap();
    client.start(FAN.id("fan"), MANY).await.unwrap();
    client.start(SHIP.id("failed"), ()).await.unwrap();
    client.start(BUGGY.id("stalled"), ()).await.unwrap();
    client.start(PATIENT.id("patient").timeout(CENTURY), ()).await.unwrap();
    client.start(COUNTDOWN.id("countdown"), 2).await.unwrap();
    client.start(LOCKER.id("locker"), ()).await.unwrap();
    for id in ["suspended", "cancelled", "terminated"] {
        client.start(COLLECT.id(id), MANY).await.unwrap();
        reaches(&client, id, Status::Running).await;
    }
    client.suspend("suspended").await.unwrap();
    client.cancel("cancelled").await.unwrap();
    client.terminate("terminated").await.unwrap();
    for number in 0..MANY {
        client.raise("suspended", NOTE, number).await.unwrap();
    }
    let log = async || client.entities().get(LOG.key("main")).await.unwrap();
    until("the lock", async || log().await.is_some_and(|log| log.locked_by.is_some())).await;
    for number in [2, 3] {
        client.entities().signal(APPEND.key("main"), number).await.unwrap();
    }
    until("the backlog", async || log().await.is_some_and(|log| log.backlog == 2)).await;
    until("the last execution", async || {
        client.get("countdown").await.unwrap().unwrap().execution.number() == 2
    })
    .await;
    client.start(NAP.id("nap"), ()).await.unwrap();
    client.wait("nap").until_started().await.unwrap();
    for id in ["child", "fan", "patient"] {
        reaches(&client, id, Status::Running).await;
    }
    for (id, status) in [
        ("large", Status::Completed),
        ("failed", Status::Failed),
        ("stalled", Status::Stalled),
        ("cancelled", Status::Cancelled),
    ] {
        reaches(&client, id, status).await;
    }
    worker.shutdown().await;

    for number in 0..FILLERS {
        client.start(ECHO.id(format!("pending-{number}")), number.to_string()).await.unwrap();
    }
    client.start(ECHO.id("later").start_at(Timestamp::now() + CENTURY), String::new()).await.unwrap();
    let time = Timestamp::EPOCH + DAY;
    let once = Schedule::every(DAY).start_at(time).end_at(time);
    client.schedules().create("once", once, ECHO, "scheduled".to_owned()).await.unwrap();
}

/// Runs what [`fill`] left to its end, with mended code, and also these further fan-outs and echoes.
pub(crate) async fn finish(store: &AnyBackend, fans: &[&str], echoes: &[(&str, &str)]) {
    let fans = [&["fan"], fans].concat();
    let client = Client::new(store.clone()).patience(PATIENCE);
    let worker = orchestrations(store, true)
        .activity(DOUBLE, |_, number| async move { Ok(number * 2) })
        .activity(SEND, |ctx: ActivityContext, ()| async move { Ok(ctx.progress()?.unwrap_or_default()) })
        .start()
        .unwrap();
    client.resume("suspended").await.unwrap();
    client.rewind("failed").await.unwrap();
    for id in ["child", "patient", "countdown", "locker"] {
        client.raise(id, NOTE, 1).await.unwrap();
    }
    let numbers: Vec<_> = (0..MANY).collect();
    let mut outputs = vec![
        ("upload".to_owned(), serde_json::json!("half")),
        ("large".to_owned(), large().into()),
        ("parent".to_owned(), [1].into()),
        ("failed".to_owned(), "shipped".into()),
        ("stalled".to_owned(), ().into()),
        ("nap".to_owned(), ().into()),
        ("patient".to_owned(), 1.into()),
        ("countdown".to_owned(), 1.into()),
        ("locker".to_owned(), ().into()),
        ("suspended".to_owned(), numbers.into()),
        ("once@1970-01-02T00:00:00Z".to_owned(), "scheduled".into()),
    ];
    outputs.extend((0..FILLERS).map(|number| (format!("pending-{number}"), number.to_string().into())));
    outputs.extend(fans.iter().map(|&id| (id.to_owned(), (MANY * (MANY - 1)).into())));
    outputs.extend(echoes.iter().map(|&(id, text)| (id.to_owned(), text.into())));
    for (id, output) in outputs {
        reaches(&client, &id, Status::Completed).await;
        let found: serde_json::Value = client.get(&id).await.unwrap().unwrap().output.decode().unwrap();
        assert!(found == output, "{id} gave {:.200}", found.to_string());
    }
    let log = async || client.entities().state(LOG.key("main")).await.unwrap().unwrap_or_default();
    until("the entity's backlog", async || log().await.len() >= 3).await;
    assert_eq!(log().await, [1, 2, 3], "the lock's holder goes first");
    worker.shutdown().await;

    for (id, status) in
        [("cancelled", Status::Cancelled), ("terminated", Status::Terminated), ("later", Status::Pending)]
    {
        assert_eq!(client.get(id).await.unwrap().unwrap().status, status);
    }
    for id in fans {
        let history = client.history(id).await.unwrap();
        let results = history.iter().filter(|event| matches!(event, HistoryEvent::ActivityCompleted { .. }));
        assert_eq!(results.count(), MANY, "{id}");
    }
    let earliest = client.history("countdown").execution(0).await.unwrap();
    assert!(matches!(earliest.last(), Some(HistoryEvent::ContinuedAsNew { .. })), "{earliest:?}");
    assert_eq!(client.list().tag("size", "xl").await.unwrap().instances.len(), 1);
}
