//! Calling activities.

use std::sync::Arc;

use outlast_worker::{Activity, Context, Orchestration};
use parking_lot::Mutex;

use crate::rig::Rig;

const INCREMENT: Activity<u32, u32> = Activity::new("increment");

pub(crate) async fn steps_run_in_order_and_once(rig: Rig) {
    rig.rule("When nothing fails, each activity runs once, and its result reaches the next step.");
    const COUNT: Orchestration<u32, u32> = Orchestration::new("count");
    let runs = Arc::new(Mutex::new(Vec::new()));
    let seen = runs.clone();
    let _worker = rig
        .worker()
        .orchestration(COUNT, |ctx: Context, steps| async move {
            let mut value = 0;
            for _ in 0..steps {
                value = ctx.call(INCREMENT, value).await?;
            }
            Ok(value)
        })
        .activity(INCREMENT, move |_, n| {
            seen.lock().push(n);
            async move { Ok(n + 1) }
        })
        .start()
        .unwrap();
    assert_eq!(rig.run(COUNT, 30).await, 30);
    assert_eq!(*runs.lock(), Vec::from_iter(0..30));
}
