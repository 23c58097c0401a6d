//! The advice to continue as new. Histories depend on when it is first given, so that must never move.

use outlast_testing::Sandbox;
use outlast_worker::{Context, Orchestration, Result};

use crate::SECOND;

/// Takes how many values to record in each turn and their length. Gives the history's events and bytes in the
/// last turn without the advice, and in the first with it.
const GROW: Orchestration<(usize, usize), [(u64, u64); 2]> = Orchestration::new("grow");

async fn grow(ctx: Context, (values, length): (usize, usize)) -> Result<[(u64, u64); 2]> {
    let size = || (ctx.history_len(), ctx.history_bytes());
    let mut before = size();
    for _ in 0..200 {
        if ctx.should_continue_as_new() {
            break;
        }
        before = size();
        for _ in 0..values {
            ctx.side_effect(|| "x".repeat(length))?;
        }
        ctx.sleep(SECOND).await?;
    }
    Ok([before, size()])
}

#[tokio::test]
async fn the_advice_comes_at_ten_thousand_events() -> anyhow::Result<()> {
    let sandbox = Sandbox::builder().orchestration(GROW, grow).start().await?;
    let [(before, _), (after, _)] = sandbox.run(GROW, (100, 1)).await?;
    assert!(before < 10_000 && after >= 10_000, "between {before} and {after} events");
    Ok(())
}

#[tokio::test]
async fn the_advice_comes_at_sixteen_mebibytes() -> anyhow::Result<()> {
    let sandbox = Sandbox::builder().orchestration(GROW, grow).start().await?;
    let [(_, before), (_, after)] = sandbox.run(GROW, (1, 1 << 20)).await?;
    assert!(before < 16 << 20 && after >= 16 << 20, "between {before} and {after} bytes");
    Ok(())
}
