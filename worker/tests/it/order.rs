//! Priorities and strategies.

use std::time::Duration;

use outlast_worker::{
    Priority::{High, Highest, Low, Lowest, Normal},
    RoundRobin, Waiting,
};
use tokio::time::sleep;

use crate::lab::{A, IN_TURN, Lab, SECOND, TOGETHER, calls, local, taking};

#[tokio::test(start_paused = true)]
async fn higher_priorities_go_first() {
    let lab = Lab::new();
    lab.enqueue(&[calls('a', Low, 3), calls('b', Highest, 3), calls('c', Normal, 3)]).await;
    let _worker = lab.worker().max_activities(1).start().unwrap();
    lab.finish().await;
    assert_eq!(lab.order(), "bbbcccaaa");
}

#[tokio::test(start_paused = true)]
async fn the_lowest_priority_gets_one_slot_in_ten() {
    let lab = Lab::new();
    lab.enqueue(&[calls('a', Lowest, 3), calls('b', Highest, 30)]).await;
    let _worker = lab.worker().max_activities(1).start().unwrap();
    lab.finish().await;
    assert_eq!(lab.order(), "bbbbbbbbba".repeat(3) + "bbb");
}

#[tokio::test(start_paused = true)]
async fn names_of_one_priority_take_turns() {
    let lab = Lab::new();
    lab.enqueue(&[calls('a', Normal, 5), calls('b', Normal, 3)]).await;
    let _worker = lab.worker().max_activities(1).start().unwrap();
    lab.finish().await;
    assert_eq!(lab.order(), "abababaa");
}

#[tokio::test(start_paused = true)]
async fn round_robin_gives_each_priority_the_same_share() {
    let lab = Lab::new();
    lab.enqueue(&[calls('a', Low, 3), calls('b', Highest, 3), calls('c', Normal, 3)]).await;
    let _worker = lab.worker().max_activities(1).strategy(RoundRobin).start().unwrap();
    lab.finish().await;
    assert_eq!(lab.order(), "abcabcabc");
}

#[tokio::test(start_paused = true)]
async fn a_strategy_can_be_replaced_while_the_worker_runs() {
    let lab = Lab::new();
    lab.enqueue(&[calls('a', High, 6), calls('b', Low, 6)]).await;
    let worker = lab.worker().max_activities(1).start().unwrap();
    sleep(Duration::from_millis(2500)).await;
    worker.set_strategy(|waiting: &[Waiting<'_>]| waiting.iter().position(|work| work.name == "b").unwrap());
    sleep(3 * SECOND).await;
    worker.set_strategy(RoundRobin);
    lab.finish().await;
    assert_eq!(lab.order(), "aaabbbababab");
}

#[tokio::test(start_paused = true)]
async fn a_broken_strategy_gives_way_to_priority_order() {
    let broken: [fn(&[Waiting<'_>]) -> usize; 2] = [|waiting| waiting.len(), |_| panic!("planned")];
    for strategy in broken {
        let lab = Lab::new();
        lab.enqueue(&[calls('a', Low, 2), calls('b', High, 2)]).await;
        let _worker = lab.worker().max_activities(1).strategy(strategy).start().unwrap();
        lab.finish().await;
        assert_eq!(lab.order(), "bbaa");
    }
}

#[tokio::test(start_paused = true)]
async fn a_turn_gives_its_free_slots_to_its_most_urgent_calls() {
    let lab = Lab::new();
    let _worker = lab.worker().max_activities(1).start().unwrap();
    lab.run(TOGETHER, &[calls('a', Low, 2), calls('b', High, 2)]).await;
    assert_eq!(lab.order(), "bbaa");
}

#[tokio::test(start_paused = true)]
async fn a_sequence_passes_its_slot_on_only_while_nothing_more_urgent_waits() {
    for (priority, expected) in [(High, "aabaa"), (Low, "aaaab")] {
        let lab = Lab::new();
        let _worker = lab.worker().max_activities(1).start().unwrap();
        let (sequence, other) = ([taking(10, calls('a', Normal, 4))], [calls('b', priority, 1)]);
        tokio::join!(lab.run(IN_TURN, &sequence), async {
            sleep(Duration::from_millis(15)).await;
            lab.run(TOGETHER, &other).await;
        });
        assert_eq!(lab.order(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sequence_under_a_limit_starves_no_queued_call() {
    let lab = Lab::new();
    let _worker = lab.worker().concurrency_limit(A, 1).start().unwrap();
    for sequence in [taking(10, calls('a', Highest, 200)), local(taking(10, calls('a', Highest, 200)))] {
        let before = lab.order().len();
        let sequence = [sequence];
        tokio::join!(lab.run(IN_TURN, &sequence), async {
            sleep(Duration::from_millis(15)).await;
            lab.run(TOGETHER, &[calls('a', Lowest, 1)]).await;
            assert!(lab.order().len() - before < 30, "{}", lab.order());
        });
    }
}
