//! Code that cannot go on stalls its instance, and loses nothing.

use outlast_client::Status;
use outlast_worker::{Activity, Context, Event, Orchestration, Worker};

use crate::rig::Rig;

const FLOW: Orchestration<(), String> = Orchestration::new("flow");
const GO: Event<String> = Event::new("go");

pub(crate) async fn a_renamed_step_stalls_until_the_old_code_is_back(rig: Rig) {
    rig.rule("Changed code stalls the instance with both steps named, and working code resumes it.");
    let deploy = async |step: &'static str| {
        Worker::builder(rig.connect().await)
            .orchestration(FLOW, move |ctx: Context, ()| async move {
                drop(ctx.call(Activity::<(), ()>::new(step), ()));
                ctx.wait(GO).await
            })
            .start()
            .unwrap()
    };
    let old = deploy("reserve").await;
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.status("flow", Status::Running).await;
    old.shutdown().await;

    let changed = deploy("charge").await;
    rig.client.raise("flow", GO, "kept".to_owned()).await.unwrap();
    let reason = rig.status("flow", Status::Stalled).await.summary.stall_reason.unwrap();
    assert!(
        reason.contains(r#"expected activity "reserve""#) && reason.contains(r#"actual activity "charge""#),
        "{reason}"
    );
    changed.shutdown().await;

    let _restored = deploy("reserve").await;
    assert_eq!(rig.status("flow", Status::Completed).await.output.decode::<String>().unwrap(), "kept");
}
