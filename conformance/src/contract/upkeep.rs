//! The methods for operators, each of which has a default. Counts need real records, so workflows test them.

use outlast_core::backend::{Expect, Health, Op, Recount, TaskStart};

use crate::{samples::*, store::Store};

pub(crate) async fn a_recount_sets_deliveries_or_says_that_it_cannot(store: Store) {
    let (id, token) = (id("a"), token());
    store.apply(unguarded(&id, task(KEY, TaskStart::Leased(token, LONG)))).await;
    store.apply(on(&id, Expect::Any).op(task_update(token, Some(body("half")), AT_ONCE))).await;
    store.apply(unguarded(&id, Op::CancelTask(KEY))).await;
    let mut expected = store.only_task(&id).await;
    let recount = async |key| store.backend.recount(Recount::new(id.clone(), key, 7)).await.unwrap();

    store.rule("`recount` sets a task's deliveries and nothing else, or answers that the backend cannot.");
    let is_able = recount(KEY).await;
    expected.schedule.deliveries = if is_able { 7 } else { 0 };
    assert_eq!(store.only_task(&id).await, expected);

    store.rule("`recount` answers the same for a task that is not there, and adds none.");
    assert_eq!(recount(OTHER_KEY).await, is_able);
    assert_eq!(store.only_task(&id).await, expected);

    store.rule("A claim counts on from what `recount` has set.");
    assert_eq!(store.claim_task(token, LONG).await.schedule.deliveries, expected.schedule.deliveries + 1);
}

pub(crate) async fn a_new_hub_has_nothing_to_count_and_a_sound_schema(store: Store) {
    store.rule("The census of a new hub is exact, and empty.");
    let census = store.backend.census().await.unwrap();
    assert!(census.is_exact && census.queues.is_empty(), "{census:?}");
    assert!(census.statuses.values().all(|&heads| heads == 0), "{census:?}");

    store.rule("Each finding says what was checked and found, and the schema that was just opened is good.");
    for finding in store.backend.findings().await.unwrap() {
        assert!(!finding.subject.is_empty() && !finding.detail.is_empty(), "{finding:?}");
        assert!(finding.subject != "schema" || finding.health == Health::Good, "{finding:?}");
    }
}
