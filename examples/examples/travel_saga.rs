//! A saga: books a flight, a hotel and a car, each through a worker of its own. No car is left, so the other
//! bookings are undone. It does so once in sequence, and once in parallel.

use std::sync::Mutex;

use outlast_client::{Client, Error};
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Failure, Orchestration, Result, Saga, Worker};

const IN_SEQUENCE: Orchestration<String, ()> = Orchestration::new("in_sequence");
const IN_PARALLEL: Orchestration<String, ()> = Orchestration::new("in_parallel");
const BOOK: Activity<String, String> = Activity::new("book");
const CANCEL: Activity<String, ()> = Activity::new("cancel");

/// Each is a task queue, which one worker serves.
const SERVICES: [&str; 3] = ["flight", "hotel", "car"];

async fn book(ctx: &Context, saga: &Saga, service: &str, city: &str) -> Result<()> {
    let booking = ctx.call(BOOK.queue(service), city.to_owned()).await?;
    saga.undo_with(CANCEL.queue(service), booking);
    Ok(())
}

async fn in_sequence(ctx: Context, city: String) -> Result<()> {
    let saga = ctx.saga();
    saga.run(async {
        for service in SERVICES {
            book(&ctx, &saga, service, &city).await?;
        }
        Ok(())
    })
    .await
}

async fn in_parallel(ctx: Context, city: String) -> Result<()> {
    let saga = ctx.saga();
    saga.run(async {
        let bookings = SERVICES.map(|service| book(&ctx, &saga, service, &city));
        // `all_settled` lets every booking run. `all` is safe too, and skips those that have not started.
        ctx.all_settled(bookings).await.into_iter().collect()
    })
    .await
}

/// What the services have done, to check at the end.
static LEDGER: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn note(entry: String) {
    println!("  {entry}");
    LEDGER.lock().unwrap().push(entry);
}

/// In real life, each would be a program of its own.
fn start_service(store: &Sqlite, service: &'static str) -> anyhow::Result<Worker> {
    let worker = Worker::builder(store.clone())
        .queue(service)
        .activity(BOOK, move |_, city| async move {
            if service == "car" {
                return Err(Failure::new("SoldOut", format!("no car is left in {city}")));
            }
            note(format!("booked the {service}"));
            Ok(format!("the {service}"))
        })
        .activity(CANCEL, |_, booking| async move {
            note(format!("cancelled {booking}"));
            Ok(())
        });
    Ok(worker.start()?)
}

/// Runs a trip that must fail, and returns what the services did.
async fn attempt(client: &Client, trip: Orchestration<String, ()>) -> anyhow::Result<Vec<String>> {
    println!("{}:", trip.name());
    match client.start(trip, "Lisbon".into()).await?.result().await {
        Err(Error::Failed { failure, .. }) if failure.kind() == "SoldOut" => println!("  no trip: {failure}"),
        other => anyhow::bail!("the car should be sold out, but the trip gave {other:?}"),
    }
    Ok(std::mem::take(&mut LEDGER.lock().unwrap()))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("travel_saga.db")).await?;
    let agency = Worker::builder(store.clone())
        .orchestration(IN_SEQUENCE, in_sequence)
        .orchestration(IN_PARALLEL, in_parallel);
    let mut workers = vec![agency.start()?];
    for service in SERVICES {
        workers.push(start_service(&store, service)?);
    }
    let client = Client::new(store);

    let done = attempt(&client, IN_SEQUENCE).await?;
    assert_eq!(
        done,
        ["booked the flight", "booked the hotel", "cancelled the hotel", "cancelled the flight"]
    );

    let mut done = attempt(&client, IN_PARALLEL).await?;
    done.sort();
    assert_eq!(
        done,
        ["booked the flight", "booked the hotel", "cancelled the flight", "cancelled the hotel"]
    );

    for worker in workers {
        worker.shutdown().await;
    }
    Ok(())
}
