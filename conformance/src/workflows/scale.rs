//! Turns and payloads far past any store's limit for one write.

use std::sync::Arc;

use outlast_core::limits::PAYLOAD_BYTES;
use outlast_worker::{Activity, Context, Event, Orchestration};
use parking_lot::Mutex;

use crate::{rig::Rig, samples::random_text};

pub(crate) async fn a_fan_out_of_five_thousand_runs_each_once(rig: Rig) {
    rig.rule(
        "No store's limit caps a turn: every activity of a wide fan-out runs once and is recorded once.",
    );
    const DOUBLE: Activity<usize, usize> = Activity::new("double");
    const FAN: Orchestration<usize, Vec<usize>> = Orchestration::new("fan");
    let runs = Arc::new(Mutex::new(vec![0; 5000]));
    let seen = runs.clone();
    let _worker = rig
        .wide_worker()
        .orchestration(FAN, |ctx: Context, width| async move {
            ctx.all((0..width).map(|n| ctx.call(DOUBLE, n))).await
        })
        .activity(DOUBLE, move |_, n| {
            seen.lock()[n] += 1;
            async move { Ok(2 * n) }
        })
        .start()
        .unwrap();
    assert!(rig.run(FAN, 5000).await.into_iter().eq((0..5000).map(|n| 2 * n)), "the results differ");
    assert_eq!(runs.lock().iter().position(|&count| count != 1), None, "this activity did not run once");
}

pub(crate) async fn a_payload_of_sixteen_mebibytes_arrives_whole(rig: Rig) {
    rig.rule("A payload of 16 MiB is split into parts, and comes back whole.");
    const MEASURE: Activity<String, (usize, String)> = Activity::new("measure");
    const RELAY: Orchestration<String, (usize, String)> = Orchestration::new("relay");
    const GO: Event<()> = Event::new("go");
    fn digest(text: &str) -> (usize, String) {
        (text.len(), text.chars().step_by(997).collect())
    }
    // Its JSON adds two quotes. The block's length is prime, so no two pages are alike.
    let mut text = random_text(65_537).repeat(256);
    text.truncate(PAYLOAD_BYTES - 2);
    let run = rig.client.start(RELAY, text.clone()).await.unwrap();
    rig.client.raise(run.id(), GO, ()).await.unwrap();
    let _worker = rig
        .worker()
        .orchestration(RELAY, |ctx: Context, text| async move {
            ctx.wait(GO).await?;
            ctx.call(MEASURE, text).await
        })
        .activity(MEASURE, |_, text| async move { Ok(digest(&text)) })
        .start()
        .unwrap();
    assert!(run.result().await.unwrap() == digest(&text), "the activity got another input");
    let stored = rig.client.get(run.id()).await.unwrap().unwrap();
    assert!(stored.input.decode::<String>().unwrap() == text, "the stored input differs");
}
