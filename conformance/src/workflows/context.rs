//! What an orchestration knows about itself, and what it tells clients.

use std::{collections::BTreeSet, sync::Arc};

use outlast_core::limits::CUSTOM_STATUS_BYTES;
use outlast_worker::{Context, Event, Failure, Orchestration};
use parking_lot::Mutex;

use crate::rig::Rig;

const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
const GO: Event<()> = Event::new("go");

pub(crate) async fn a_custom_status_lasts_until_it_is_cleared(rig: Rig) {
    rig.rule("The largest custom status lasts through continue-as-new and the end, unless it is cleared.");
    const SHOW: Orchestration<bool, ()> = Orchestration::new("show");
    let largest = || "s".repeat(CUSTOM_STATUS_BYTES - 2);
    let _worker = rig
        .worker()
        .orchestration(SHOW, move |ctx: Context, clears| async move {
            if ctx.execution_id().number() == 0 {
                ctx.set_custom_status(&largest())?;
                assert_eq!(ctx.set_custom_status(&(largest() + "s")).unwrap_err().kind(), Failure::INVALID);
                return ctx.continue_as_new(clears).await;
            }
            if clears {
                ctx.clear_custom_status();
            }
            Ok(())
        })
        .start()
        .unwrap();
    for (id, clears) in [("keeps", false), ("clears", true)] {
        rig.run(SHOW.id(id), clears).await;
        let status = rig.client.get(id).await.unwrap().unwrap().summary.custom_status;
        assert!(status.decode::<Option<String>>().unwrap() == (!clears).then(largest), "{id}");
    }
}

pub(crate) async fn the_clock_random_values_and_ids_are_the_same_on_replay(rig: Rig) {
    rig.rule("A replay reads what the first run read, and knows that it is a replay.");
    const CHILD: Orchestration<(), ()> = Orchestration::new("child");
    let runs = Arc::new(Mutex::new(Vec::new()));
    let deploy = || {
        let runs = runs.clone();
        rig.worker()
            .orchestration(FLOW, |ctx: Context, ()| {
                assert_eq!((ctx.parent(), ctx.version()), (None, None));
                ctx.call(CHILD.id("kid").version("2"), ())
            })
            .orchestration(CHILD.version("2"), move |ctx: Context, ()| {
                assert_eq!(
                    (ctx.instance_id().as_str(), ctx.name(), ctx.version()),
                    ("kid", "child", Some("2"))
                );
                assert_eq!(ctx.parent().unwrap().instance, "flow");
                let (uuids, numbers) = ([ctx.uuid(), ctx.uuid()], [ctx.random(), ctx.random()]);
                assert!(uuids[0] != uuids[1] && numbers[0] != numbers[1]);
                runs.lock().push((ctx.is_replaying(), (ctx.now(), ctx.execution_id(), uuids, numbers)));
                async move {
                    ctx.set_custom_status("waiting")?;
                    ctx.wait(GO).await?;
                    assert!(!ctx.is_replaying());
                    Ok(())
                }
            })
            .start()
            .unwrap()
    };
    let first = deploy();
    rig.client.start(FLOW.id("flow"), ()).await.unwrap();
    rig.reached("kid", "waiting").await;
    first.shutdown().await;
    // Only the last run that was no replay was committed.
    let original = runs.lock().iter().rfind(|(is_replay, _)| !is_replay).unwrap().1;
    runs.lock().clear();
    let _second = deploy();
    rig.client.raise("kid", GO, ()).await.unwrap();
    rig.result::<()>("flow").await;
    assert_eq!(BTreeSet::from_iter(runs.lock().clone()), BTreeSet::from([(true, original)]));
}
