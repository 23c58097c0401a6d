//! Backpressure.

use std::sync::Arc;

use outlast_client::Status;
use outlast_worker::{Priority::Normal, Usage, WorkerBuilder};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::lab::{IN_TURN, Lab, SECOND, TOGETHER, calls, local, taking};

/// A worker with both thresholds at 0.8, and the dial of its gauge.
fn gauged(lab: &Lab, usage: Usage) -> (WorkerBuilder, Arc<Mutex<Usage>>) {
    let dial = Arc::new(Mutex::new(usage));
    let read = dial.clone();
    (lab.worker().cpu_threshold(0.8).memory_threshold(0.8).gauge(move || *read.lock()), dial)
}

#[tokio::test(start_paused = true)]
async fn above_either_threshold_only_the_minimum_runs() {
    for (usage, expected) in [
        (Usage::new(0.8, 0.8), [0, 0, 0, 0]),
        (Usage::new(0.9, 0.1), [0, 1, 2, 3]),
        (Usage::new(0.1, 0.9), [0, 1, 2, 3]),
    ] {
        for four in [calls('a', Normal, 4), local(calls('a', Normal, 4))] {
            let lab = Lab::new();
            let _worker = gauged(&lab, usage).0.start().unwrap();
            sleep(5 * SECOND).await;
            lab.run(TOGETHER, &[four]).await;
            assert_eq!(lab.seconds("a"), expected, "{usage:?}");
        }
    }
    let lab = Lab::new();
    let _worker = gauged(&lab, Usage::new(1.0, 1.0)).0.min_activities(3).start().unwrap();
    lab.run(TOGETHER, &[calls('a', Normal, 5)]).await;
    assert_eq!(lab.seconds("a"), [0, 0, 0, 1, 1]);
}

#[tokio::test(start_paused = true)]
async fn under_pressure_leases_are_kept_and_errands_run() {
    let lab = Lab::new();
    let (worker, dial) = gauged(&lab, Usage::new(0.1, 0.1));
    let worker = worker.start().unwrap();
    lab.client.start(TOGETHER.id("queued"), taking(500_000, calls('a', Normal, 3))).await.unwrap();
    sleep(5 * SECOND).await;
    *dial.lock() = Usage::new(0.1, 0.95);
    sleep(SECOND).await;
    lab.client.start(TOGETHER.id("late").timeout(100 * SECOND), calls('b', Normal, 1)).await.unwrap();
    assert_eq!(lab.client.wait("late").await.unwrap().status, Status::Failed);
    let snapshot = worker.snapshot().await;
    assert_eq!((snapshot.running, snapshot.is_under_pressure, snapshot.usage.memory), (3, true, Some(0.95)));

    // It would take any lease that had run out.
    let _other = lab.worker().start().unwrap();
    lab.finish().await;
    assert_eq!(lab.order(), "aaa");
}

#[tokio::test(start_paused = true)]
async fn sequences_give_their_slots_up_under_pressure() {
    let lab = Lab::new();
    let (worker, dial) = gauged(&lab, Usage::new(0.1, 0.1));
    let worker = worker.start().unwrap();
    for _ in 0..4 {
        lab.client.start(IN_TURN, taking(100, calls('a', Normal, 200))).await.unwrap();
    }
    for (cpu, running) in [(0.1, 4), (0.9, 1), (0.1, 4)] {
        *dial.lock() = Usage::new(cpu, 0.1);
        sleep(SECOND * 3 + SECOND / 30).await;
        assert_eq!(worker.snapshot().await.running, running);
    }
}

#[tokio::test(start_paused = true)]
async fn the_room_doubles_with_each_good_reading() {
    let lab = Lab::new();
    lab.enqueue(&[taking(100_000, calls('a', Normal, 100))]).await;
    let _worker = gauged(&lab, Usage::new(0.1, 0.1)).0.max_activities(20).start().unwrap();
    sleep(SECOND / 8).await;
    for expected in [2, 4, 8, 16, 20, 20] {
        assert_eq!(lab.order().len(), expected);
        sleep(SECOND / 4).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_broken_gauge_holds_nothing_back() {
    let broken: [fn() -> Usage; 2] = [|| Usage::new(f64::NAN, -1.0), || panic!("planned")];
    for gauge in broken {
        let lab = Lab::new();
        let worker = lab.worker().cpu_threshold(0.5).memory_threshold(0.5).gauge(gauge).start().unwrap();
        sleep(SECOND).await;
        lab.run(TOGETHER, &[calls('a', Normal, 4)]).await;
        assert_eq!((lab.seconds("a"), worker.snapshot().await.usage), (vec![0; 4], Usage::default()));
    }
}

/// Any machine is above these thresholds, so long as this test keeps a core busy.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_systems_own_readings_cross_each_threshold() {
    for threshold in [WorkerBuilder::cpu_threshold, WorkerBuilder::memory_threshold] {
        let worker = threshold(Lab::new().worker(), 1e-9).start().unwrap();
        let crossed = async {
            loop {
                let snapshot = worker.snapshot().await;
                if snapshot.is_under_pressure && snapshot.usage.cpu.is_some() {
                    return snapshot.usage;
                }
                tokio::task::yield_now().await;
            }
        };
        let usage = tokio::time::timeout(100 * SECOND, crossed).await.unwrap();
        assert!(usage.memory > Some(0.0) && usage.resident_bytes > Some(1 << 20), "{usage:?}");
    }
}
