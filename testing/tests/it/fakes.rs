//! Faking activities and children, and seeing their calls.

use anyhow::Result;
use outlast_testing::Sandbox;
use outlast_worker::{Activity, Context, Failure, Orchestration, RetryPolicy, WorkerBuilder};

use crate::DAY;

const PRICE: Activity<String, u32> = Activity::new("price");
const CHARGE: Activity<u32, String> = Activity::new("charge").retry(RetryPolicy::attempts(3));
const SHIP: Orchestration<String, String> = Orchestration::new("ship");
const ORDER: Orchestration<String, (String, String)> = Orchestration::new("order");

async fn order(ctx: Context, item: String) -> outlast_worker::Result<(String, String)> {
    let cents = ctx.call(PRICE.local(), item.clone()).await?;
    let receipt = ctx.call(CHARGE.queue("bank"), cents).await?;
    Ok((receipt, ctx.call(SHIP.version("2"), item).await?))
}

async fn ship(ctx: Context, item: String) -> outlast_worker::Result<String> {
    ctx.sleep(DAY).await?;
    if item.ends_with('!') { Ok(format!("sent {item}")) } else { ctx.continue_as_new(item + "!").await }
}

fn shop(worker: WorkerBuilder) -> WorkerBuilder {
    worker
        .orchestration(ORDER, order)
        .orchestration(SHIP.version("2"), ship)
        .activity(PRICE, |_, _| async { Ok(250) })
}

fn bank(worker: WorkerBuilder) -> WorkerBuilder {
    worker.queue("bank").activity(CHARGE, |_, cents| async move { Ok(format!("paid {cents}")) })
}

#[tokio::test]
async fn the_code_of_several_workers_runs_and_each_call_is_seen_once() -> Result<()> {
    // With no cache, the child's code begins again for each turn.
    let builder =
        Sandbox::builder().register(shop).register(bank).register(|worker| worker.cached_instances(0));
    let sandbox = builder.start().await?;
    assert_eq!(sandbox.run(ORDER.id("a"), "tea".into()).await?, ("paid 250".into(), "sent tea!".into()));

    let calls = sandbox.calls();
    let seen: Vec<_> = calls.iter().map(|call| (&*call.name, call.is_child, &*call.caller)).collect();
    assert_eq!(seen, [("price", false, "a"), ("charge", false, "a"), ("ship", true, "a")]);
    assert_eq!(sandbox.inputs(SHIP)?, ["tea"]);
    assert!(sandbox.inputs(ORDER)?.is_empty());
    Ok(())
}

#[tokio::test]
async fn fakes_take_the_place_of_real_code_whichever_is_added_first() -> Result<()> {
    let sandbox = Sandbox::builder()
        .fake(PRICE, |_| Ok(1))
        .register(shop)
        .register(bank)
        .fake(SHIP, |item| Ok(format!("faked {item}")))
        .start()
        .await?;
    assert_eq!(sandbox.run(ORDER, "tea".into()).await?, ("paid 1".into(), "faked tea".into()));
    assert!(sandbox.elapsed().is_zero());
    Ok(())
}

#[tokio::test]
async fn a_fake_of_one_version_leaves_the_others_real() -> Result<()> {
    let builder = Sandbox::builder().register(shop).fake(SHIP.version("3"), |_| Ok("faked".into()));
    let sandbox = builder.start().await?;
    assert_eq!(sandbox.run(SHIP.version("2"), "tea".into()).await?, "sent tea!");
    assert_eq!(sandbox.run(SHIP.version("3"), "tea".into()).await?, "faked");
    Ok(())
}

#[tokio::test]
async fn a_fake_can_answer_each_attempt_differently() -> Result<()> {
    let mut answers = vec![Ok("paid".to_owned()), Err("busy".into()), Err("busy".into())];
    let sandbox =
        Sandbox::builder().register(shop).fake(CHARGE, move |_| answers.pop().unwrap()).start().await?;
    assert_eq!(sandbox.run(ORDER, "tea".into()).await?.0, "paid");
    assert_eq!(sandbox.inputs(CHARGE)?, [250; 3]);
    Ok(())
}

#[tokio::test]
async fn a_fake_child_can_fail_its_parent() -> Result<()> {
    let builder = Sandbox::builder().register(shop).register(bank);
    let sandbox = builder.fake(SHIP, |_| Err(Failure::new("Lost", "at sea"))).start().await?;
    let error = sandbox.run(ORDER, "tea".into()).await.unwrap_err();
    assert_eq!(error.failure().map(Failure::kind), Some("Lost"));

    let error = sandbox.inputs(Activity::<bool, ()>::new("charge")).unwrap_err();
    assert!(error.to_string().starts_with("the input of \"charge\" has the wrong shape"), "{error}");
    Ok(())
}
