//! The orchestrations that the workloads run.

use outlast_worker::{Activity, Context, Orchestration, Result};

pub(crate) const INCREMENT: Activity<u64, u64> = Activity::new("increment");
pub(crate) const CHAIN: Orchestration<u64, u64> = Orchestration::new("chain");
pub(crate) const FAN: Orchestration<u64, u64> = Orchestration::new("fan");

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
