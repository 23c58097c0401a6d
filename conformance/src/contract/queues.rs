//! Finding the queues that hold work, and claiming from them.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use futures_util::future::join;
use outlast_core::{
    InstanceId,
    backend::{Change, Claimed, Expect, Key, LeaseChange, Op, QueueQuery, TaskStart, Wake, Written},
};

use crate::{
    samples::*,
    store::{Patience, Store, only},
};

fn items(claimed: &Claimed) -> Vec<(InstanceId, Option<Key>)> {
    let heads = claimed.instances.iter().map(|head| (head.instance.id.clone(), None));
    heads.chain(claimed.tasks.iter().map(|task| (task.instance.clone(), Some(task.key)))).collect()
}

pub(crate) async fn a_queue_shows_its_earliest_item(store: Store) {
    store.rule("`queues` names each queue that holds anything, once, with the earliest due time in it.");
    let empty = store.queues(QueueQuery::all()).await;
    assert_eq!(empty.due, []);
    let at = empty.now + HOUR;
    for (name, offset) in [("a", 5), ("b", 1), ("c", 9)] {
        let head = creation(&id(name), state(name), LeaseChange::Release(Wake::At(at + offset)));
        store.apply(head.op(task(KEY, TaskStart::At(at + 100 + offset)))).await;
    }
    for (name, offset) in [("b", 1), ("a", 5), ("c", 9)] {
        store.await_due(&heads_on(ROUTE), |due| due == Some(at + offset)).await;
        store.await_due(&tasks_on(ROUTE), |due| due == Some(at + 100 + offset)).await;
        store.apply(on(&id(name), Expect::Open).delete().op(Op::RemoveTask(KEY))).await;
    }
    store.rule("A queue exists only while one of its items has a due time.");
    store.await_empty(&heads_on(ROUTE)).await;
    store.await_empty(&tasks_on(ROUTE)).await;
}

pub(crate) async fn every_queue_under_a_prefix_is_reported(store: Store) {
    store.rule(
        "`queues` reports every queue whose route starts with one of the prefixes, and claims nothing.",
    );
    let routes = ["a", "ab", "a\u{1f}b", "a\u{10ffff}z", "a%", "a\\b", "a*", "[a]", "é", "b"];
    for (n, route) in routes.iter().enumerate() {
        store
            .apply(creation(&id(n.to_string()), state_on(route), READY).op(task_on(route, KEY, AT_ONCE)))
            .await;
    }
    for prefixes in
        [&[""][..], &["a"], &["a", "ab"], &["a\u{1f}", "b", "none"], &["a\\", "[", "é"], &["a\u{10ffff}"]]
    {
        let query = QueueQuery::new(prefixes.iter().map(|prefix| prefix.to_string()));
        let all = routes.iter().flat_map(|route| [heads_on(route), tasks_on(route)]);
        let wanted: BTreeSet<_> = all.filter(|queue| query.covers(&queue.route)).collect();
        let mut patience = Patience::new();
        loop {
            let queues = store.queues(query.clone()).await;
            let due = queues.due.into_iter().filter(|(_, due)| *due <= queues.now);
            let due: BTreeSet<_> = due.map(|(queue, _)| queue).collect();
            if due.is_superset(&wanted) {
                break;
            }
            patience.wait(format!("for {prefixes:?} the queues with work due are {due:?}")).await;
        }
    }
    assert_eq!(store.only_task(&id("0")).await.schedule.deliveries, 0);
}

pub(crate) async fn replies_tell_the_time_by_one_clock(store: Store) {
    store.rule("`queues` and `claim` both give the store's time, in milliseconds since the Unix epoch.");
    let before = store.now().await;
    let claimed = store.claim(vec![(heads_on(ROUTE), 1), (tasks_on(ROUTE), 1)], token(), LONG).await;
    let after = store.now().await;
    assert!(
        (before..=after).contains(&claimed.now),
        "between {before} and {after} a claim gave {}",
        claimed.now
    );
    assert_eq!(items(&claimed), []);
    let local = store.backend.environment().now().as_millis();
    assert!((after - local).abs() < 24 * HOUR, "the store's time is {after}, and this machine's {local}");
}

pub(crate) async fn a_head_moves_with_its_route(store: Store) {
    store.rule("A head waits in the queue of the route last written, and in no other.");
    let (a, _) = store.create("a", READY).await;
    store.apply(on(&a, Expect::Open).update(revision(), Some(state_on("second")), LISTENING)).await;
    store.apply(post(&a, "message")).await;
    store.await_empty(&heads_on(ROUTE)).await;
    let mine = token();
    let current = only(store.claim_one(&heads_on("second"), mine, SHORT).await.instances).instance.revision;
    store.rule(
        "A head whose route changes while it is leased is due in the new queue when the lease expires.",
    );
    let moved =
        on(&a, Expect::Held(current, mine)).update(revision(), Some(state_on("third")), LeaseChange::Keep);
    store.apply(moved).await;
    store.outlast_short_leases().await;
    store.await_empty(&heads_on("second")).await;
    store.claim_one(&heads_on("third"), mine, LONG).await;
    store.rule("An update with no state keeps the route.");
    store.set_lease(&a, Expect::Open, READY).await;
    store.claim_one(&heads_on("third"), mine, LONG).await;
}

pub(crate) async fn claims_take_the_earliest_first(store: Store) {
    store.rule("A claim takes the items of a queue that are due earliest.");
    let mut turns = Vec::new();
    // The order is neither that of the ids nor, as "c" goes to the back, that of creation.
    for name in ["c", "d", "a", "e", "b", "c"] {
        let before = store.now().await;
        let expect = if store.head(&id(name)).await.is_some() { Expect::Open } else { Expect::Absent };
        store
            .apply(on(&id(name), expect).update(revision(), Some(state(name)), READY).op(task(KEY, AT_ONCE)))
            .await;
        let after = store.now().await;
        store.pass(after).await;
        turns.push((id(name), before..=after));
    }
    for (queue, key) in [(heads_on(ROUTE), None), (tasks_on(ROUTE), Some(KEY))] {
        for (id, window) in &turns[1..] {
            // Once `queues` shows the item, an index that lags has caught up with it.
            store.await_due(&queue, |due| due.is_some_and(|due| window.contains(&due))).await;
            assert_eq!(items(&store.claim_one(&queue, token(), LONG).await), [(id.clone(), key)]);
        }
    }
}

pub(crate) async fn a_claim_keeps_to_each_quota(store: Store) {
    store.rule(
        "A claim takes from each queue that it names at most that queue's quota, and from no other queue.",
    );
    for route in ["x", "y", "xx"] {
        for n in 0..6 {
            let head = creation(&id(format!("{route}/{n}")), state_on(route), READY);
            store.apply(head.op(task_on(route, KEY, AT_ONCE))).await;
        }
    }
    let wants = vec![(heads_on("x"), 1), (tasks_on("x"), 2), (tasks_on("y"), 4)];
    let (mut taken, mut patience) = (0, Patience::new());
    while taken < 18 {
        let items = items(&store.claim(wants.clone(), token(), LONG).await);
        let count =
            |prefix, key| items.iter().filter(|item| item.0.starts_with(prefix) && item.1 == key).count();
        let counts = [count("x/", None), count("x/", Some(KEY)), count("y/", Some(KEY))];
        let within = counts.iter().zip(&wants).all(|(count, (_, quota))| count <= quota);
        assert!(within && counts.iter().sum::<usize>() == items.len(), "{wants:?} took {items:?}");
        taken += items.len();
        patience.wait(format!("only {taken} of 18 items have been claimed")).await;
    }
    assert_eq!(items(&store.claim(wants, token(), LONG).await), []);
}

pub(crate) async fn racing_claims_take_each_item_once(store: Store) {
    store.rule("No item goes to two claims while its lease lasts, and every item that is due goes to one.");
    const EACH: usize = 500;
    store.apply_all((0..EACH).map(|n| creation(&id(n.to_string()), state("head"), READY)).collect()).await;
    for owner in 0..5 {
        let tasks = (0..EACH as i64 / 5).map(|n| task(Key::new(1, n), AT_ONCE));
        store.fill(&id(owner.to_string()), Expect::Any, tasks.collect()).await;
    }
    let total = Arc::new(AtomicUsize::new(0));
    let claimers = store.race(16, |store, claimer| {
        let total = total.clone();
        async move {
            let wants = vec![(heads_on(ROUTE), 1 + claimer), (tasks_on(ROUTE), 16 - claimer)];
            let (mut mine, mut seen, mut patience) = (Vec::new(), 0, Patience::new());
            while seen < 2 * EACH {
                let taken = items(&store.claim(wants.clone(), token(), LONG).await);
                let now_seen = total.fetch_add(taken.len(), Ordering::Relaxed) + taken.len();
                if now_seen == seen {
                    patience.wait(format!("only {seen} of {} items have been claimed", 2 * EACH)).await;
                } else {
                    (seen, patience) = (now_seen, Patience::new());
                    tokio::task::yield_now().await;
                }
                mine.extend(taken);
            }
            mine
        }
    });
    let mut distinct = BTreeSet::new();
    for item in claimers.await.into_iter().flatten() {
        assert!(distinct.insert(item.clone()), "{item:?} went to two claims");
    }
    assert_eq!(distinct.len(), 2 * EACH);
}

pub(crate) async fn a_claim_and_a_late_holder_never_both_win(store: Store) {
    store.rule(
        "When a claim races the holder of an expired lease, either the claim or the holder's write fails.",
    );
    let (old, other) = (token(), store.connect().await);
    let mut late: Vec<(_, Change)> = Vec::new();
    for n in 0..10 {
        let (a, route, current) = (id(n.to_string()), n.to_string(), revision());
        let head =
            on(&a, Expect::Absent).update(current, Some(state_on(&route)), LeaseChange::Take(old, SHORT));
        store.apply(head.op(task_on(&route, KEY, TaskStart::Leased(old, SHORT)))).await;
        late.push((heads_on(&route), on(&a, Expect::Held(current, old)).update(revision(), None, PARKED)));
        late.push((tasks_on(&route), unguarded(&a, Op::FinishTask(KEY, old))));
    }
    store.outlast_short_leases().await;
    for (n, (queue, change)) in late.into_iter().enumerate() {
        let (write, claim) = (store.write(change), other.claim(vec![(queue, 1)], token(), LONG));
        let (written, claimed) = if n % 4 < 2 {
            join(write, claim).await
        } else {
            let (claimed, written) = join(claim, write).await;
            (written, claimed)
        };
        let applied = matches!(written, Written::Applied { .. });
        assert_eq!(
            applied,
            items(&claimed).is_empty(),
            "the holder got {written:?}, and the claim {claimed:?}"
        );
    }
}
