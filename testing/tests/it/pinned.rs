//! What a replay works out for itself and what a graph records, both of which every release must keep.

use std::{fs, io::Write};

use anyhow::Result;
use outlast_testing::{Replayer, Sandbox, SavedHistory};
use outlast_worker::{
    Activity, Context, Event, Failure, Orchestration, WorkerBuilder,
    graph::{AbortPolicy, Graph, Report, TaskState},
};

use crate::HOUR;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/histories/format-1-graph.history");
const FLOW: Orchestration<(), ()> = Orchestration::new("flow");
const HALVE: Activity<u32, u32> = Activity::new("halve");

/// A replay compares the names of timed waits, and so the random values that they are made of.
async fn flow(ctx: Context, (): ()) -> outlast_worker::Result<()> {
    let mut graph = Graph::new(&ctx, "pinned");
    let reply = graph.reply_to(Event::<()>::new("reply"));
    let half = graph.task("even").describe("It finishes").call(HALVE, |()| 6);
    let odd = graph.task("odd").needs(half).call(HALVE, |half| half);
    graph.task("never").needs(odd).call(HALVE, |half| half);
    graph.task("late").wait(reply.timeout(HOUR));
    graph.abort_policy(AbortPolicy::Continue);
    graph.run_settled().await?;
    ctx.wait(Event::<()>::named(format!("{} {}", ctx.uuid(), ctx.random())).timeout(HOUR)).await.map(drop)
}

fn code(worker: WorkerBuilder) -> WorkerBuilder {
    worker.orchestration(FLOW, flow).activity(HALVE, |_, number| async move {
        if number % 2 == 0 { Ok(number / 2) } else { Err(Failure::new("Odd", "it has no half")) }
    })
}

#[test]
fn a_graph_and_random_values_of_the_first_format_replay_and_are_reported() -> Result<()> {
    let history = SavedHistory::from_bytes(&fs::read(FILE)?)?;
    Replayer::new(code)?.replay(&history)?;
    let tasks = Report::from_history(history.events())?.remove(0).tasks;
    let states: Vec<_> = tasks.iter().map(|task| task.state).collect();
    assert_eq!(states, [TaskState::Finished, TaskState::Aborted, TaskState::Skipped, TaskState::Finished]);
    assert_eq!(
        (&*tasks[0].description, tasks[0].result.as_ref().unwrap().decode::<u32>()?),
        ("It finishes", 3)
    );
    assert_eq!((tasks[1].failure.as_ref().unwrap().kind(), tasks[3].timed_out), ("Odd", true));
    Ok(())
}

/// A service that drops repeats must know a key again after an upgrade.
#[tokio::test]
async fn an_idempotency_key_is_the_execution_and_the_step() -> Result<()> {
    const KEY: Activity<(), String> = Activity::new("key");
    const KEYED: Orchestration<(), (String, String)> = Orchestration::new("keyed");
    let builder = Sandbox::builder()
        .orchestration(KEYED, |ctx, ()| async move {
            Ok((ctx.execution_id().to_string(), ctx.call(KEY, ()).await?))
        })
        .activity(KEY, |ctx, ()| async move { Ok(ctx.idempotency_key()) });
    let (execution, key) = builder.start().await?.run(KEYED, ()).await?;
    assert_eq!(key, format!("{execution}-1"));
    Ok(())
}

#[tokio::test]
#[ignore = "is no test: it has written the file, once"]
async fn write_the_history() -> Result<()> {
    let sandbox = Sandbox::builder().register(code).start().await?;
    sandbox.run(FLOW.id("pinned"), ()).await?;
    let history = sandbox.client().history("pinned").save().await?;
    Ok(fs::File::create_new(FILE)?.write_all(&history.to_bytes())?)
}
