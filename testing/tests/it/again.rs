//! Work that runs again, where the time that passes matters.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use anyhow::Result;
use outlast_client::{Client, Keys, Status};
use outlast_core::backend::{Backend, Chunk, Layer, Renew, Renewal, StoreError, Written, async_trait};
use outlast_memory::Memory;
use outlast_testing::Sandbox;
use outlast_worker::{
    Activity, Context, Orchestration, Worker,
    graph::{Graph, Sequence},
};
use tokio::time::sleep;

use crate::{DAY, HOUR, SECOND, retention::Paused};

const FLOW: Orchestration<(), ()> = Orchestration::new("flow");

#[tokio::test]
async fn a_parent_that_times_out_cancels_its_child() -> Result<()> {
    const NAP: Orchestration<(), ()> = Orchestration::new("nap");
    let builder = Sandbox::builder().orchestration(NAP, |ctx, ()| ctx.sleep(DAY));
    let sandbox = builder.orchestration(FLOW, |ctx, ()| ctx.call(NAP.id("child"), ())).start().await?;
    sandbox.client().start(FLOW.id("parent").timeout(HOUR), ()).await?;
    sandbox.advance(2 * HOUR).await;
    for (id, status) in [("parent", Status::Failed), ("child", Status::Cancelled)] {
        assert_eq!(sandbox.client().get(id).await?.map(|instance| instance.status), Some(status));
    }
    Ok(())
}

#[tokio::test]
async fn no_sequence_number_is_drawn_for_two_tasks_whatever_runs_again() -> Result<()> {
    const PICK: Activity<(), bool> = Activity::new("pick");
    const SEND: Activity<(String, Sequence), ()> = Activity::new("send");
    let flow = |ctx: Context, ()| async move {
        let mut graph = Graph::new(&ctx, "mail");
        let names = if ctx.call(PICK, ()).await? { ["a", "b"] } else { ["b", "a"] };
        for name in names {
            graph
                .task(name)
                .needs(Sequence::next("mail"))
                .call(SEND, move |number| (name.to_owned(), number));
        }
        graph.run().await?;
        Err("a bug".into())
    };
    let (sent, picks) = (Arc::new(Mutex::new(BTreeMap::new())), AtomicUsize::new(0));
    let inbox = sent.clone();
    let send = move |(name, number): (String, Sequence)| {
        inbox.lock().unwrap().entry(number).or_insert_with(Vec::new).push(name);
        Ok(())
    };
    let builder = Sandbox::builder().orchestration(FLOW, flow).fake(SEND, send);
    let sandbox = builder.fake(PICK, move |()| Ok(picks.fetch_add(1, Relaxed) % 2 == 0)).start().await?;
    let client = sandbox.client();
    client.start(FLOW.id("flow"), ()).await?;
    client.wait("flow").await?;
    client.rewind("flow").step(1).force().await?;
    client.wait("flow").await?;
    client.restart("flow").keys(Keys::Same).await?;
    client.wait("flow").await?;
    client.wait(client.rerun("flow", 1).await?).await?;
    let sent = sent.lock().unwrap();
    assert!(sent.len() == 8 && sent.values().all(|tasks| tasks.len() == 1), "{sent:?}");
    Ok(())
}

/// While the flag is set, nothing can be written or renewed. Work can still be claimed.
struct Outage(Memory, Arc<AtomicBool>);

impl Outage {
    fn check(&self) -> Result<(), StoreError> {
        if self.1.load(Relaxed) { Err(StoreError::Unavailable("an outage".to_owned())) } else { Ok(()) }
    }
}

#[async_trait]
impl Layer for Outage {
    fn inner(&self) -> &dyn Backend {
        &self.0
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        self.check()?;
        self.0.write(chunk).await
    }

    async fn renew(&self, renew: Renew) -> Result<Vec<Renewal>, StoreError> {
        self.check()?;
        self.0.renew(renew).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_worker_that_claims_its_own_lapsed_task_reports_the_result_that_it_has() -> Result<()> {
    const CHARGE: Activity<(), ()> = Activity::new("charge");
    let (store, is_down) = (Memory::with_environment(Paused(tokio::time::Instant::now())), Arc::default());
    let runs = Arc::new(AtomicUsize::new(0));
    let (begins_outage, counted): (Arc<AtomicBool>, _) = (Arc::clone(&is_down), runs.clone());
    let charge = move |_, ()| {
        if counted.fetch_add(1, Relaxed) == 0 {
            begins_outage.store(true, Relaxed);
        }
        async { Ok(()) }
    };
    let worker = Worker::builder(Outage(store.clone(), is_down.clone())).lease(10 * SECOND).turn_limit(None);
    let _worker =
        worker.orchestration(FLOW, |ctx, ()| ctx.call(CHARGE, ())).activity(CHARGE, charge).start()?;
    let flow = Client::new(store).start(FLOW, ()).await?;
    sleep(25 * SECOND).await;
    is_down.store(false, Relaxed);
    flow.result().await?;
    assert_eq!(runs.load(Relaxed), 1);
    Ok(())
}
