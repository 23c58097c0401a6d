//! Extending leases.

use futures_util::future::join;
use outlast_core::backend::{Expect, Key, LeaseChange, Op, Renewal, TaskStart};

use crate::{samples::*, store::Store};

pub(crate) async fn a_renewal_extends_even_an_expired_lease(store: Store) {
    store.rule("A renewal makes a lease with the item's token last from now, whether or not it had expired.");
    let mine = token();
    let (a, current) = store.create("a", LeaseChange::Take(mine, SHORT)).await;
    store.apply(unguarded(&a, task(KEY, TaskStart::Leased(mine, SHORT)))).await;
    store.outlast_short_leases().await;
    let leases = vec![lease(&a, None, mine), lease(&a, Some(KEY), mine)];
    // The second renewal is the shorter, so a store that adds or takes the larger gets it wrong.
    for (length, millis) in [(LONG * 2, 2 * HOUR), (LONG, HOUR)] {
        let before = store.now().await;
        assert_eq!(store.renew(leases.clone(), length).await, [Renewal::Held; 2]);
        let expiry = before + millis..=store.now().await + millis + 1;
        for queue in [heads_on(ROUTE), tasks_on(ROUTE)] {
            store.claim_nothing(&queue).await;
            store.await_due(&queue, |due| due.is_some_and(|due| expiry.contains(&due))).await;
        }
    }
    store.rule("A renewal changes neither revisions nor delivery counts.");
    store.apply(on(&a, Expect::Held(current, mine))).await;
    assert_eq!(store.only_task(&a).await.schedule.deliveries, 1);
}

pub(crate) async fn renewals_answer_in_order(store: Store) {
    store.rule("`renew` answers for each lease in the order given, and a lost lease changes nothing.");
    let (head, other, wrong) = (token(), token(), token());
    let (a, _) = store.create("a", LeaseChange::Take(head, LONG)).await;
    let (unheld, _) = store.create("unheld", PARKED).await;
    let held = TaskStart::Leased(other, LONG);
    store
        .apply(on(&a, Expect::Any).ops([task(KEY, held), task(OTHER_KEY, held), task(Key::MIN, held)]))
        .await;
    store.apply(unguarded(&a, Op::CancelTask(OTHER_KEY))).await;
    let untouched = store.tasks(&a).await.swap_remove(0);
    let (leases, expected): (Vec<_>, Vec<_>) = [
        (lease(&id("missing"), None, head), Renewal::Lost),
        (lease(&a, Some(OTHER_KEY), other), Renewal::Cancelled),
        (lease(&a, None, other), Renewal::Lost),
        (lease(&a, Some(KEY), other), Renewal::Held),
        (lease(&a, Some(KEY), wrong), Renewal::Lost),
        (lease(&a, Some(Key::MIN), head), Renewal::Lost),
        (lease(&a, None, head), Renewal::Held),
        (lease(&a, Some(Key::MAX), other), Renewal::Lost),
        (lease(&unheld, None, head), Renewal::Lost),
    ]
    .into_iter()
    .unzip();
    assert_eq!(store.renew(leases, LONG * 2).await, expected);
    assert_eq!(store.tasks(&a).await[0], untouched);
    assert_eq!(store.contents(&id("missing")).await, Default::default());
    assert_eq!(store.renew(Vec::new(), LONG).await, []);
}

pub(crate) async fn thousands_renew_in_one_call(store: Store) {
    store.rule("One call to `renew` takes thousands of leases.");
    let (a, mine) = (id("a"), token());
    let heads: Vec<_> = (0..200).map(|n| id(n.to_string())).collect();
    store
        .apply_all(heads.iter().map(|id| creation(id, state(""), LeaseChange::Take(mine, SHORT))).collect())
        .await;
    let keys = (0..1800).map(|n| Key::new(1, n));
    store
        .fill(&a, Expect::Any, keys.clone().map(|key| task(key, TaskStart::Leased(mine, SHORT))).collect())
        .await;
    let mut leases: Vec<_> = keys.map(|key| lease(&a, Some(key), mine)).collect();
    leases.extend(heads.iter().map(|id| lease(id, None, mine)));
    leases.iter_mut().step_by(7).for_each(|lease| lease.token = token());
    let before = store.now().await;
    let renewals = store.renew(leases, LONG).await;
    assert_eq!(renewals.len(), 2000);
    for (n, renewal) in renewals.into_iter().enumerate() {
        assert_eq!(renewal, if n % 7 == 0 { Renewal::Lost } else { Renewal::Held }, "for lease {n}");
    }
    let extended = store.tasks(&a).await.into_iter().map(|task| task.schedule.due >= before + HOUR);
    assert!(extended.eq((0..1800).map(|n| n % 7 != 0)), "the tasks extended are not those reported as held");
}

pub(crate) async fn a_renewal_and_its_holders_write_both_succeed(store: Store) {
    store.rule("A renewal that races its holder's own write neither loses the lease nor undoes the write.");
    let mine = token();
    let held = TaskStart::Leased(mine, LONG);
    let (a, mut current) = store.create("a", LeaseChange::Take(mine, LONG)).await;
    store.apply(unguarded(&a, task(KEY, held))).await;
    for round in 0..20 {
        let next = revision();
        let turn = on(&a, Expect::Held(current, mine)).update(next, Some(state("next")), LeaseChange::Keep);
        let renewal = store.renew(vec![lease(&a, None, mine), lease(&a, Some(KEY), mine)], LONG);
        let (renewals, _) =
            join(renewal, store.apply(turn.op(task_update(mine, Some(body(round)), held)))).await;
        assert_eq!(renewals, [Renewal::Held; 2]);
        assert_eq!(store.only_task(&a).await.progress, Some(body(round)));
        current = next;
    }
}
