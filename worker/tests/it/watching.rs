//! Observers and snapshots.

use std::{sync::Arc, time::Duration};

use outlast_worker::{Activity, ActivityContext, Failure, Observer, Outcome, Priority::Normal};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::lab::{IN_TURN, Lab, SECOND, TOGETHER, calls, local, taking};

const FAIL: Activity<u64, ()> = Activity::new("f");

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Observer for Log {
    fn started(&self, activity: &ActivityContext) {
        self.0.lock().push(activity.name().to_owned());
    }

    fn ended(&self, activity: &ActivityContext, outcome: Outcome<'_>, took: Duration) {
        let outcome = match outcome {
            Outcome::Failed(failure) => failure.kind().to_owned(),
            other => format!("{other:?}"),
        };
        self.0.lock().push(format!("{} {outcome} {}", activity.name(), took.as_secs()));
    }
}

struct Broken;

impl Observer for Broken {
    fn started(&self, _: &ActivityContext) {
        panic!("planned");
    }

    fn ended(&self, _: &ActivityContext, _: Outcome<'_>, _: Duration) {
        panic!("planned");
    }
}

#[tokio::test(start_paused = true)]
async fn an_observer_hears_one_end_for_each_start_even_beside_one_that_panics() {
    let (lab, log) = (Lab::new(), Log::default());
    let worker = lab.worker().activity(FAIL, |_, _| async { Err(Failure::new("Planned", "")) });
    let worker = worker.observer(Broken).observer(log.clone()).start().unwrap();
    let three = [calls('a', Normal, 1), local(calls('b', Normal, 1)), calls('f', Normal, 1)];
    lab.client.start(IN_TURN, three.concat()).await.unwrap().result().await.unwrap_err();
    lab.client.start(IN_TURN, taking(9000, calls('c', Normal, 1))).await.unwrap();
    sleep(3 * SECOND).await;
    let snapshot = worker.snapshot().await;
    assert_eq!((snapshot.running, snapshot.done, snapshot.failed), (1, 3, 1));
    drop(worker);
    sleep(SECOND).await;
    let expected = ["a", "a Completed 1", "b", "b Completed 1", "f", "f Planned 0", "c", "c Interrupted 3"];
    assert_eq!(*log.0.lock(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_counts_only_what_the_worker_could_run() {
    let lab = Lab::new();
    lab.enqueue(&[calls('a', Normal, 5000), calls('z', Normal, 9)]).await;
    let worker = lab.worker().max_activities(4).start().unwrap();
    for done in [0, 4, 8] {
        sleep(SECOND / 2).await;
        let now = worker.snapshot().await;
        assert_eq!((now.pending, now.running, now.done), (4996 - done, 4, done as u64));
        assert!(now.is_pending_exact);
        sleep(SECOND / 2).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_says_when_it_has_not_counted_all() {
    let lab = Lab::new();
    let worker = lab.worker().max_activities(1).start().unwrap();
    for _ in 0..300 {
        lab.client.start(TOGETHER, taking(100_000, calls('a', Normal, 1))).await.unwrap();
    }
    sleep(SECOND).await;
    let now = worker.snapshot().await;
    assert!((255..299).contains(&now.pending) && !now.is_pending_exact, "{now:?}");
}
