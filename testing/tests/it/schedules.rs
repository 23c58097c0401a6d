//! Schedules, over more time than a test could wait for.

use outlast_client::Schedule;
use outlast_testing::Sandbox;
use outlast_worker::{Context, Orchestration};

use crate::DAY;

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
