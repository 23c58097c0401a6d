//! A schedule that fires every second on two workers, and whose runs build on each other's results.

use std::time::Duration;

use outlast_client::{Client, Missed, Overlap, Schedule, Schedules, Timestamp};
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Orchestration, Result, Worker};

const SECOND: Duration = Duration::from_secs(1);
const READ_METER: Activity<String, u64> = Activity::new("read_meter");
const TALLY: Orchestration<String, u64> = Orchestration::new("tally");

async fn tally(ctx: Context, meter: String) -> Result<u64> {
    let run = ctx.scheduled().ok_or("only a schedule starts this")?;
    let so_far: u64 = run.last_result()?.unwrap_or(0);
    Ok(so_far + ctx.call(READ_METER, meter).await?)
}

async fn until_idle(schedules: &Schedules) -> anyhow::Result<()> {
    while let Some(meter) = schedules.get("meter").await?
        && (meter.next.is_some() || meter.waiting > 0 || !meter.running.is_empty())
    {
        tokio::time::sleep(SECOND / 10).await;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("schedule.db")).await?;
    let start_worker = || {
        Worker::builder(store.clone())
            .orchestration(TALLY, tally)
            .activity(READ_METER, |_, _meter| async { Ok(7) })
            .start()
    };
    let workers = [start_worker()?, start_worker()?];

    let client = Client::new(store);
    let schedules = client.schedules();
    let three_seconds = Schedule::cron("* * * * * *")
        .time_zone("Europe/Berlin")
        .overlap(Overlap::BufferAll)
        .missed(Missed::CatchUp(SECOND * 60))
        .end_at(Timestamp::now() + SECOND * 3);
    schedules.create("meter", three_seconds, TALLY, "kitchen".into()).await?;
    until_idle(&schedules).await?;
    // Its times have passed, and it can still be triggered.
    schedules.trigger("meter").await?;
    until_idle(&schedules).await?;

    for run in client.list().schedule("meter").await?.instances.iter().rev() {
        println!("{}: {} kWh so far", run.id, client.wait(&run.id).await?.output.decode::<u64>()?);
    }
    schedules.delete("meter").await?;
    println!("purged {} runs", client.list().schedule("meter").purge_all().await?.count);
    for worker in workers {
        worker.shutdown().await;
    }
    Ok(())
}
