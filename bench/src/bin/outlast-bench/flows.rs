//! The orchestrations that the workloads run.

use outlast_worker::{Activity, Context, Event, Orchestration, Result, Timestamp};
use serde::{Deserialize, Serialize};

pub(crate) const INCREMENT: Activity<u64, u64> = Activity::new("increment");
/// Tells the benchmark that an instance has come this far.
pub(crate) const MARK: Activity<(), ()> = Activity::new("mark");
pub(crate) const LATENESS: Activity<i64, f64> = Activity::new("lateness");
/// Whether to pause once more.
pub(crate) const AGAIN: Event<bool> = Event::new("again");

pub(crate) const CHAIN: Orchestration<u64, u64> = Orchestration::new("chain");
pub(crate) const FAN: Orchestration<u64, u64> = Orchestration::new("fan");
pub(crate) const PAUSING: Orchestration<(Shape, u64), u64> = Orchestration::new("pausing");
pub(crate) const NAP: Orchestration<u64, f64> = Orchestration::new("nap");

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Shape {
    Chain,
    Fan,
}

pub(crate) async fn chain(ctx: Context, steps: u64) -> Result<u64> {
    let mut value = 0;
    for _ in 0..steps {
        value = ctx.call(INCREMENT, value).await?;
    }
    Ok(value)
}

pub(crate) async fn fan(ctx: Context, width: u64) -> Result<u64> {
    Ok(ctx.all((0..width).map(|n| ctx.call(INCREMENT, n))).await?.iter().sum())
}

/// Builds up a history, and then goes from mark to mark as it is told to.
pub(crate) async fn pausing(ctx: Context, (shape, n): (Shape, u64)) -> Result<u64> {
    let value = match shape {
        Shape::Chain => chain(ctx.clone(), n).await?,
        Shape::Fan => fan(ctx.clone(), n).await?,
    };
    loop {
        ctx.call(MARK, ()).await?;
        if !ctx.wait(AGAIN).await? {
            return Ok(value);
        }
    }
}

/// Sleeps, and returns how many milliseconds late the activity after the sleep began.
pub(crate) async fn nap(ctx: Context, millis: u64) -> Result<f64> {
    let due = ctx.now().as_millis().saturating_add_unsigned(millis);
    ctx.sleep_until(Timestamp::from_millis(due)).await?;
    ctx.call(LATENESS, due).await
}

/// Negative if `due` is still to come.
pub(crate) fn lateness(due: i64) -> f64 {
    let (now, due) = (Timestamp::now(), Timestamp::from_millis(due));
    (now.since(due).as_secs_f64() - due.since(now).as_secs_f64()) * 1e3
}
