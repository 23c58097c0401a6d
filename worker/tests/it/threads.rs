//! Blocking and CPU-bound activities, on the real clock and a runtime of one thread.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use outlast_core::{
    InstanceId,
    backend::{Backend, Scan, StoredTask},
};
use outlast_worker::{
    Activity, Context, Failure, Interruption, Orchestration, Priority::Normal, Result, RetryPolicy,
};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::lab::{Lab, SECOND, TOGETHER, calls, local, taking};

const CRUNCH: Activity<u64, ()> = Activity::new("x");
const BLOCK: Activity<u64, ()> = Activity::new("y");
const FLOW: Orchestration<(), String> = Orchestration::new("flow");
const MOMENT: Duration = Duration::from_millis(2);

/// Keeps threads until it is opened.
#[derive(Default)]
struct Gate {
    entered: AtomicUsize,
    is_open: AtomicBool,
}

impl Gate {
    fn pass(&self, wait: fn()) -> Result<()> {
        self.entered.fetch_add(1, SeqCst);
        while !self.is_open.load(SeqCst) {
            wait();
        }
        Ok(())
    }
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !holds().await {
            sleep(MOMENT).await;
        }
    };
    timeout(100 * SECOND, polling).await.expect("the condition comes to hold");
}

async fn leased(lab: &Lab, id: &str) -> Vec<StoredTask> {
    let tasks = lab.store.tasks(Scan::new(InstanceId::new(id).unwrap(), 100)).await.unwrap();
    tasks.into_iter().filter(|task| task.schedule.token.is_some()).collect()
}

#[tokio::test]
async fn a_full_cpu_pool_costs_no_lease_and_stalls_no_other_kind() {
    let (lab, gate) = (Lab::new(), Arc::new(Gate::default()));
    let spinner = gate.clone();
    let worker = lab
        .worker()
        .lease(SECOND / 5)
        .cpu_threads(3)
        .cpu_activity(CRUNCH, move |_, _| spinner.pass(std::hint::spin_loop))
        .blocking_activity(BLOCK, |_, _| Ok(()))
        .start()
        .unwrap();
    lab.client.start(TOGETHER.id("queued"), calls('x', Normal, 8)).await.unwrap();
    until(async || gate.entered.load(SeqCst) == 3).await;
    lab.run(TOGETHER, &[taking(0, calls('a', Normal, 5)), calls('y', Normal, 5)]).await;
    let held = leased(&lab, "queued").await;
    let later = held.iter().map(|task| task.schedule.due).max().unwrap() + 400;
    until(async || leased(&lab, "queued").await.iter().all(|task| task.schedule.due > later)).await;
    assert_eq!((held.len(), gate.entered.load(SeqCst)), (3, 3));
    gate.is_open.store(true, SeqCst);
    lab.finish().await;
    worker.shutdown().await;
}

#[tokio::test]
async fn queued_and_local_calls_share_the_blocking_threads() {
    let (lab, gate) = (Lab::new(), Arc::new(Gate::default()));
    let sleeper = gate.clone();
    let worker = lab.worker().blocking_activity(BLOCK, move |_, _| sleeper.pass(|| thread::sleep(MOMENT)));
    let worker = worker.blocking_threads(4).start().unwrap();
    let seven = [calls('y', Normal, 3), local(calls('y', Normal, 4))].concat();
    lab.client.start(TOGETHER.id("queued"), seven).await.unwrap();
    until(async || gate.entered.load(SeqCst) == 4 && worker.snapshot().await.pending == 3).await;
    assert_eq!(gate.entered.load(SeqCst), 4);
    gate.is_open.store(true, SeqCst);
    lab.finish().await;
    assert_eq!(gate.entered.load(SeqCst), 7);
}

#[tokio::test]
async fn a_thread_that_has_timed_out_is_taken_until_it_returns() {
    let (lab, gate) = (Lab::new(), Arc::new(Gate::default()));
    let sleeper = gate.clone();
    let flow = |ctx: Context, ()| async move {
        let failure = ctx.call(CRUNCH.timeout(SECOND / 20), 0).await.unwrap_err();
        ctx.call(CRUNCH, 0).await?;
        Ok(failure.kind().to_owned())
    };
    let worker = lab.worker().cpu_activity(CRUNCH, move |_, _| sleeper.pass(|| thread::sleep(MOMENT)));
    let worker = worker.cpu_threads(1).orchestration(FLOW, flow).start().unwrap();
    let run = lab.client.start(FLOW.id("flow"), ()).await.unwrap();
    until(async || {
        let snapshot = worker.snapshot().await;
        (snapshot.failed, snapshot.pending, gate.entered.load(SeqCst)) == (1, 1, 1)
    })
    .await;
    lab.run(TOGETHER, &[taking(0, calls('a', Normal, 1))]).await;
    assert_eq!(leased(&lab, "flow").await, []);
    gate.is_open.store(true, SeqCst);
    assert_eq!(run.result().await.unwrap(), Failure::TIMEOUT);
}

#[tokio::test]
async fn a_panic_fails_its_attempt_and_the_next_has_its_progress() {
    const SHAKY: Activity<(), String> =
        Activity::new("shaky").retry(RetryPolicy::attempts(2).backoff(Duration::ZERO, 1.0));
    let lab = Lab::new();
    let worker =
        lab.worker().cpu_threads(1).cpu_activity(SHAKY, |ctx, ()| match ctx.progress::<String>()? {
            Some(progress) => Ok(progress),
            None => {
                ctx.blocking_heartbeat(thread::current().name().unwrap())?;
                panic!("planned");
            }
        });
    let _worker = worker.orchestration(FLOW, |ctx: Context, ()| ctx.call(SHAKY, ())).start().unwrap();
    assert_eq!(lab.client.start(FLOW, ()).await.unwrap().result().await.unwrap(), "outlast-cpu");
}

#[tokio::test]
async fn a_thread_learns_of_a_cancellation_a_shutdown_and_a_dropped_worker() {
    let (lab, gate, reasons) = (Lab::new(), Arc::new(Gate::default()), Arc::new(Mutex::new(Vec::new())));
    let start = || {
        let (gate, reasons) = (gate.clone(), reasons.clone());
        let worker = lab.worker().shutdown_grace(Duration::ZERO).blocking_activity(BLOCK, move |ctx, _| {
            gate.entered.fetch_add(1, SeqCst);
            while ctx.interruption().is_none() {
                thread::sleep(MOMENT);
            }
            reasons.lock().extend(ctx.interruption());
            while ctx.interruption() == Some(Interruption::Shutdown) && !gate.is_open.load(SeqCst) {
                thread::sleep(MOMENT);
            }
            Err(Failure::new("Stopped", "as it was told"))
        });
        worker.start().unwrap()
    };
    let entered = async |count| until(async || gate.entered.load(SeqCst) == count).await;
    let worker = start();
    lab.client.start(TOGETHER.id("cancelled"), calls('y', Normal, 1)).await.unwrap();
    entered(1).await;
    lab.client.cancel("cancelled").await.unwrap();
    until(async || reasons.lock().len() == 1).await;

    // The shutdown does not wait for the thread, and hands its work to the next worker.
    lab.client.start(TOGETHER, calls('y', Normal, 1)).await.unwrap();
    entered(2).await;
    worker.shutdown().await;
    let worker = start();
    entered(3).await;
    drop(worker);
    until(async || reasons.lock().len() == 3).await;
    gate.is_open.store(true, SeqCst);
    assert_eq!(*reasons.lock(), [Interruption::Cancelled, Interruption::Shutdown, Interruption::Shutdown]);
}
