//! A test that cannot finish fails with the cause, and does not hang.

use std::{
    future::pending,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::Result;
use outlast_testing::{Error, Sandbox};
use outlast_worker::{Activity, Context, Event, Orchestration};

use crate::{DAY, HOUR};

const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
const CHILD: Orchestration<(), ()> = Orchestration::new("child");
const WORK: Activity<(), ()> = Activity::new("work");

#[tokio::test]
async fn a_child_that_stalls_ends_the_wait_at_once_and_can_be_resumed() -> Result<()> {
    static MENDED: AtomicBool = AtomicBool::new(false);
    let child = |ctx: Context, ()| async move {
        ctx.sleep(DAY).await?;
        assert!(MENDED.load(Relaxed), "broken");
        Ok(())
    };
    let builder = Sandbox::builder().orchestration(FLOW, |ctx, ()| ctx.call(CHILD.id("kid"), ()));
    let sandbox = builder.orchestration(CHILD, child).start().await?;
    let run = sandbox.client().start(FLOW, ()).await?;

    let error = sandbox.result(&run).await.unwrap_err();
    assert_eq!(error.to_string(), "the instance \"kid\" is stalled: the orchestration panicked: broken");
    assert_eq!(sandbox.elapsed(), DAY);

    MENDED.store(true, Relaxed);
    sandbox.client().resume("kid").await?;
    Ok(sandbox.result(&run).await?)
}

#[tokio::test]
async fn a_sleep_of_tokios_in_an_orchestration_is_caught() -> Result<()> {
    let flow = |_, ()| async {
        tokio::time::sleep(HOUR).await;
        Ok(())
    };
    let error = Sandbox::builder().orchestration(FLOW, flow).start().await?.run(FLOW, ()).await.unwrap_err();
    assert!(matches!(&error, Error::Stalled { reason, .. } if reason.contains("foreign future")), "{error}");
    Ok(())
}

#[tokio::test]
async fn missing_code_is_named() -> Result<()> {
    let flow = |ctx: Context, ()| ctx.all([ctx.call(WORK, ()), ctx.call(CHILD.version("2"), ())]);
    const BOTH: Orchestration<(), Vec<()>> = Orchestration::new("both");
    let sandbox = Sandbox::builder().orchestration(BOTH, flow).start().await?;
    assert_eq!(
        sandbox.run(BOTH.id("a"), ()).await.unwrap_err().to_string(),
        "the instance \"a\" has not ended after 3653 days: register or fake orchestration \"child\" of version \
         \"2\", and activity \"work\""
    );
    Ok(())
}

#[tokio::test]
async fn an_event_that_never_comes_and_a_hung_activity_end_at_the_time_limit() -> Result<()> {
    let sandbox = Sandbox::builder()
        .orchestration(FLOW, |ctx, ()| ctx.wait(Event::new("never")))
        .orchestration(CHILD, |ctx, ()| ctx.call(WORK, ()))
        .activity(WORK, |_, ()| pending())
        .time_limit(7 * DAY)
        .start()
        .await?;
    for name in [FLOW, CHILD] {
        let error = sandbox.run(name, ()).await.unwrap_err();
        assert!(error.to_string().contains("after 7 days: it may wait for an event"), "{error}");
    }
    assert_eq!(sandbox.elapsed(), 14 * DAY);
    Ok(())
}

#[tokio::test]
async fn an_instance_that_ends_at_the_very_limit_has_a_result() -> Result<()> {
    let builder = Sandbox::builder().orchestration(FLOW, |ctx, ()| ctx.sleep(DAY));
    let sandbox = builder.time_limit(DAY).start().await?;
    sandbox.run(FLOW, ()).await?;
    assert_eq!(sandbox.elapsed(), DAY);
    Ok(())
}

#[tokio::test]
async fn two_fakes_of_one_name_are_refused() {
    let error = Sandbox::builder().fake(WORK, Ok).fake(WORK, Ok).start().await.unwrap_err();
    assert_eq!(error.to_string(), "the activity \"work\" is registered twice");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_runtime_with_threads_is_refused() {
    let error = Sandbox::builder().start().await.unwrap_err();
    assert!(error.to_string().contains("use a plain `#[tokio::test]`"), "{error}");
}
