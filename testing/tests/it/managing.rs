//! Schedules and retention, over more time than a test could wait for.

use outlast_client::{Schedule, Status};
use outlast_testing::Sandbox;
use outlast_worker::{Context, Orchestration};

use crate::{DAY, HOUR, SECOND};

const NOTHING: Orchestration<(), ()> = Orchestration::new("nothing");

#[tokio::test]
async fn a_nightly_schedule_runs_once_a_day_through_both_changes_of_the_clocks() {
    const COUNT: Orchestration<(), u32> = Orchestration::new("count");
    let count = |ctx: Context, ()| async move {
        Ok(ctx.scheduled().ok_or("no schedule started it")?.last_result::<u32>()?.unwrap_or(0) + 1)
    };
    let sandbox = Sandbox::builder().orchestration(COUNT, count).start().await.unwrap();
    let (client, nightly) = (sandbox.client(), Schedule::cron("30 2 * * *").time_zone("Europe/Berlin"));
    client.schedules().create("n", nightly, COUNT, ()).await.unwrap();
    sandbox.advance(DAY * 365).await;

    let year = client.schedules().get("n").await.unwrap().unwrap();
    assert_eq!((year.started, year.skipped), (365, 0));
    // The skipped hour, the repeated one and the last night, each with its day of the year.
    for (time, day) in
        [("2030-03-31T01:00:00Z", 90), ("2030-10-27T00:30:00Z", 300), ("2030-12-31T01:30:00Z", 365)]
    {
        let run = client.get(format!("n@{time}")).await.unwrap().unwrap();
        assert_eq!(run.output.decode(), Ok(day));
        assert_eq!(run.created_at.to_string(), time);
    }
}

#[tokio::test]
async fn retention_gets_past_more_kept_instances_than_one_round_reads() {
    const PARENT: Orchestration<(), ()> = Orchestration::new("parent");
    const CHILDREN: u64 = 2100;
    let parent = |ctx: Context, ()| async move {
        ctx.all((0..CHILDREN).map(|_| ctx.call(NOTHING, ()))).await?;
        ctx.sleep(DAY).await
    };
    let sandbox = Sandbox::builder()
        .register(|worker| worker.retention(Status::Completed, HOUR))
        .orchestration(PARENT, parent)
        .orchestration(NOTHING, |_, ()| async { Ok(()) })
        .start()
        .await
        .unwrap();
    let client = sandbox.client();
    let completed =
        async || client.list().status(Status::Completed).purge_all().dry_run().await.unwrap().count;
    // It is the oldest, so all the children come before it in the listing.
    client.start(NOTHING.id("oldest"), ()).await.unwrap();
    sandbox.advance(SECOND / 1000).await;
    client.start(PARENT.id("parent"), ()).await.unwrap();
    sandbox.advance(HOUR - SECOND).await;
    assert_eq!(completed().await, CHILDREN + 1);

    sandbox.advance(SECOND * 300).await;
    assert_eq!((client.get("oldest").await.unwrap(), completed().await), (None, CHILDREN));
    client.terminate("parent").await.unwrap();
    sandbox.advance(SECOND * 300).await;
    assert_eq!(completed().await, 0);
}
