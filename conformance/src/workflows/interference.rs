//! Other instances, other clients and other clocks that get in the way.

use std::{sync::Arc, time::Duration};

use outlast_client::{Client, HistoryEvent, IfExists, Status, Timestamp};
use outlast_core::{
    backend::{
        self, Backend, Change, Chunk, Claim, Claimed, Environment, Expect, Op, Scan, StoreError, TaskStart,
        Written, async_trait,
    },
    engine::Record,
};
use outlast_worker::{Context, Orchestration, RetryPolicy, Worker};

use super::cast::{ECHO, GO, JOB, Latch, WAIT, cast, count_events};
use crate::{rig::Rig, samples::id};

const FLOW: Orchestration<(), String> = Orchestration::new("flow");
const DAY: i64 = 86_400_000;

/// A process whose clock is off by this many milliseconds.
pub(super) struct Skewed(pub(super) Arc<dyn Backend>, pub(super) i64);

impl Environment for Skewed {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(Timestamp::now().as_millis() + self.1)
    }

    fn random(&self) -> u128 {
        rand::random()
    }
}

impl backend::Layer for Skewed {
    fn inner(&self) -> &dyn Backend {
        &*self.0
    }

    fn environment(&self) -> &dyn Environment {
        self
    }
}

/// A process that stands still after its first write, until it is released.
struct Interrupted(Arc<dyn Backend>, Latch);

#[async_trait]
impl backend::Layer for Interrupted {
    fn inner(&self) -> &dyn Backend {
        &*self.0
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        let written = self.inner().write(chunk).await;
        self.1.started.add(1);
        self.1.released.reaches(1).await;
        written
    }
}

pub(crate) async fn any_number_of_refusing_targets_lets_a_turn_commit(rig: Rig) {
    rig.rule("Messages to missing instances are dropped, however many, and hold up no other.");
    let flow = |ctx: Context, ()| async move {
        (0..60).try_for_each(|n| ctx.send(format!("missing-{n}"), GO, String::new()))?;
        ctx.send("there", GO, "heard".to_owned()).map(|()| String::new())
    };
    let _worker = cast(rig.worker()).orchestration(FLOW, flow).start().unwrap();
    rig.client.start(WAIT.id("there"), String::new()).await.unwrap();
    rig.run(FLOW, ()).await;
    assert_eq!(rig.result::<String>("there").await, "heard");
}

pub(crate) async fn a_command_spares_the_next_instance_with_its_id(rig: Rig) {
    rig.rule("A terminate that is overtaken while it tidies up does not end the instance that took the id.");
    rig.client.start(WAIT.id("shared"), "old".to_owned()).await.unwrap();
    let latch = Latch::default();
    let slow = Client::new(Interrupted(rig.store.backend.clone(), latch.clone()));
    let terminating = tokio::spawn(slow.terminate("shared").into_future());
    latch.started.reaches(1).await;
    rig.status("shared", Status::Terminated).await;
    rig.client.start(WAIT.id("shared"), "new".to_owned()).if_exists(IfExists::Replace).await.unwrap();
    latch.released.add(1);
    terminating.await.unwrap().unwrap();
    assert_eq!(rig.client.get("shared").await.unwrap().unwrap().status, Status::Pending);
}

pub(crate) async fn a_retried_child_can_reuse_the_ids_of_its_own_children(rig: Rig) {
    rig.rule("A child that is tried again under its id may give its own children the same ids again.");
    const MIDDLE: Orchestration<(), String> = Orchestration::new("middle");
    let policy = RetryPolicy::attempts(2).backoff(Duration::ZERO, 1.0);
    let _worker = cast(rig.worker())
        .orchestration(FLOW, move |ctx: Context, ()| ctx.call(MIDDLE.id("middle").retry(policy), ()))
        .orchestration(MIDDLE, |ctx: Context, ()| async move {
            let echo = ctx.call(ECHO.id("leaf"), "again".to_owned()).await?;
            if ctx.parent().is_some_and(|parent| parent.step == 1) {
                Err("the first attempt".into())
            } else {
                Ok(echo)
            }
        })
        .start()
        .unwrap();
    assert_eq!(rig.run(FLOW, ()).await, "again");
}

pub(crate) async fn a_clients_clock_delays_no_timer(rig: Rig) {
    rig.rule("A client whose clock is ahead does not move an orchestration's clock.");
    let ahead = Client::new(Skewed(rig.store.backend.clone(), DAY));
    ahead.start(FLOW.id("nap"), ()).await.unwrap();
    ahead.suspend("nap").await.unwrap();
    ahead.resume("nap").await.unwrap();
    let nap = |ctx: Context, ()| async move {
        ctx.sleep(Duration::from_millis(1)).await?;
        Ok("rested".to_owned())
    };
    let _worker = rig.worker().orchestration(FLOW, nap).start().unwrap();
    assert_eq!(rig.result::<String>("nap").await, "rested");
}

pub(crate) async fn a_slow_clock_does_not_make_a_stall_spin(rig: Rig) {
    rig.rule("The pause before a stalled instance is tried again goes by the store's clock.");
    let began = rig.store.now().await;
    let behind = Worker::builder(Skewed(rig.store.backend.clone(), -DAY));
    let _worker = behind.orchestration(FLOW, |_, ()| std::future::pending()).start().unwrap();
    rig.client.start(FLOW.id("stuck"), ()).await.unwrap();
    let retry_at = || async {
        let stall = Record::read(&rig.store.head(&id("stuck")).await?).unwrap().stall?;
        stall.retry_at.filter(|_| stall.tries > 0)
    };
    assert!(rig.until("the stall", retry_at).await.as_millis() >= began + 1000);
}

pub(crate) async fn two_results_for_one_task_count_once(rig: Rig) {
    rig.rule("A worker that runs a task again after losing its lease records one of its two results.");
    let latch = Latch::default();
    let _worker = latch.work(cast(rig.worker()), "done").start().unwrap();
    let run = rig.client.start(JOB, ()).await.unwrap();
    latch.started.reaches(1).await;
    let task = rig.store.backend.tasks(Scan::new(run.id().clone(), 1)).await.unwrap().remove(0);
    let expire = Op::UpdateTask {
        key: task.key,
        token: task.schedule.token.unwrap(),
        progress: None,
        start: TaskStart::At(0),
    };
    rig.store.apply(Change::new(task.instance, Expect::Any).op(expire)).await;
    latch.started.reaches(2).await;
    latch.released.add(1);
    assert_eq!(rig.result::<String>(run.id()).await, "done");
    assert_eq!(
        count_events(&rig, run.id(), |event| matches!(event, HistoryEvent::ActivityCompleted { .. })).await,
        1
    );
}

pub(crate) async fn a_claim_slower_than_its_lease_still_gets_work_done(rig: Rig) {
    rig.rule("Work whose claim took longer than the lease is run, once, if nobody else has taken it.");
    struct SlowClaims(Arc<dyn Backend>);
    #[async_trait]
    impl backend::Layer for SlowClaims {
        fn inner(&self) -> &dyn Backend {
            &*self.0
        }

        async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
            let lease = claim.lease;
            let claimed = self.inner().claim(claim).await;
            tokio::time::sleep(2 * lease).await;
            claimed
        }
    }
    let latch = Latch::default();
    latch.released.add(1);
    // With its one slot in use, it cannot claim the task from itself.
    let slow =
        Worker::builder(SlowClaims(rig.connect().await)).lease(Duration::from_millis(500)).max_activities(1);
    let _workers = [latch.work(slow, "done"), cast(rig.worker())].map(|worker| worker.start().unwrap());
    assert_eq!((rig.run(JOB, ()).await, latch.started.get()), ("done".to_owned(), 1));
}
