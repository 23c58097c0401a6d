//! Leases on heads: expiry, fencing and the count of deliveries.

use outlast_core::backend::{Expect, LeaseChange, Renewal};

use crate::{samples::*, store::Store};

pub(crate) async fn a_lease_keeps_claims_away(store: Store) {
    store.rule("A leased head is due when its lease expires, whatever arrives. No claim takes it before.");
    let (a, _) = store.create("a", LISTENING).await;
    store.apply(post(&a, "first")).await;
    let before = store.now().await;
    store.claim_head(token(), LONG).await;
    let (b, _) = store.create("b", LISTENING).await;
    store.set_lease(&b, Expect::Open, LeaseChange::Take(token(), LONG)).await;
    let expiry = before + HOUR..=store.now().await + HOUR + 1;
    for id in [&a, &b] {
        store.apply(post(id, "while held").op(timer(1, "timer"))).await;
    }
    store.claim_nothing(&heads_on(ROUTE)).await;
    store.await_due(&heads_on(ROUTE), |due| due.is_some_and(|due| expiry.contains(&due))).await;
}

pub(crate) async fn keeping_a_lease_keeps_its_token_and_expiry(store: Store) {
    store.rule("`LeaseChange::Keep` leaves the lease's token and its expiry as they were.");
    let (mine, before) = (token(), store.now().await);
    let (a, current) = store.create("a", LeaseChange::Take(mine, LONG)).await;
    let after = store.now().await;
    store.pass(after + 2).await;
    let next = revision();
    store
        .apply(on(&a, Expect::Held(current, mine)).update(next, Some(state("new")), LeaseChange::Keep))
        .await;
    store.apply(on(&a, Expect::Held(next, mine))).await;
    store.claim_nothing(&heads_on(ROUTE)).await;
    let expiry = before + HOUR..=after + HOUR + 1;
    store.await_due(&heads_on(ROUTE), |due| due.is_some_and(|due| expiry.contains(&due))).await;
}

pub(crate) async fn an_expired_lease_holds_until_it_is_taken(store: Store) {
    store.rule("`Expect::Held` holds for an expired lease that nobody has taken over.");
    let mine = token();
    let (a, current) = store.create("a", LeaseChange::Take(mine, SHORT)).await;
    store.outlast_short_leases().await;
    let current = store.set_lease(&a, Expect::Held(current, mine), LeaseChange::Keep).await;
    store.rule("A head whose lease has expired can be claimed, though its inbox is empty.");
    assert_eq!(store.claim_head(token(), LONG).await.instance.revision, current);
}

pub(crate) async fn a_takeover_fences_the_old_holder(store: Store) {
    store.rule("A claim takes a head over only after its lease expires, and leaves its revision unchanged.");
    let (old, new) = (token(), token());
    let (a, current) = store.create("a", READY).await;
    let before = store.now().await;
    store.claim_head(old, SHORT).await;
    let other = store.connect().await;
    assert_eq!(Some(other.claim_head(new, LONG).await.instance), store.head(&a).await);
    let waited = store.now().await - before;
    assert!(waited >= SHORT.as_millis() as i64, "a lease of {SHORT:?} was taken over within {waited} ms");
    store.rule("After a takeover, the old fencing token can neither write, release, delete nor renew.");
    let stale = on(&a, Expect::Held(current, old));
    store.refuse(stale.clone().op(page(KEY, "stale"))).await;
    store.refuse(stale.clone().update(revision(), Some(state("stale")), LeaseChange::Keep)).await;
    store.refuse(stale.clone().update(revision(), None, READY)).await;
    store.refuse(stale.delete()).await;
    assert_eq!(store.renew_one(lease(&a, None, old)).await, Renewal::Lost);
    store.rule("A lease is plain data: its token is good on any connection.");
    store.set_lease(&a, Expect::Held(current, new), PARKED).await;
}

pub(crate) async fn a_seizure_fences_the_old_holder(store: Store) {
    store.rule("Taking or releasing a lease ends the old one, however long it had to run.");
    let (old, new) = (token(), token());
    for (name, change) in [("taken", LeaseChange::Take(new, LONG)), ("released", PARKED)] {
        let (a, before) = store.create(name, LeaseChange::Take(old, LONG)).await;
        let after = store.set_lease(&a, Expect::Revision(before), change).await;
        store.refuse(on(&a, Expect::Held(before, old))).await;
        store.refuse(on(&a, Expect::Held(after, old))).await;
        assert_eq!(store.renew_one(lease(&a, None, old)).await, Renewal::Lost);
    }
    assert_eq!(store.renew_one(lease(&id("taken"), None, new)).await, Renewal::Held);
    store.rule("A lease ends with its head, and a new head with the same id knows nothing of it.");
    store.apply(on(&id("taken"), Expect::Open).delete()).await;
    assert_eq!(store.renew_one(lease(&id("taken"), None, new)).await, Renewal::Lost);
    let (a, current) = store.create("taken", PARKED).await;
    store.refuse(on(&a, Expect::Held(current, new))).await;
}

pub(crate) async fn deliveries_count_claims_since_the_last_outcome(store: Store) {
    store.rule("Each claim of a head counts one delivery.");
    let mine = token();
    let (a, current) = store.create("a", LeaseChange::Take(mine, SHORT)).await;
    for expected in 1..=2 {
        assert_eq!(store.claim_head(mine, SHORT).await.deliveries, expected);
    }
    store.rule("Renewing, keeping or taking a lease with no new state leaves the deliveries as they were.");
    store.renew(vec![lease(&a, None, mine)], SHORT).await;
    let current = store.set_lease(&a, Expect::Held(current, mine), LeaseChange::Keep).await;
    let current = store.set_lease(&a, Expect::Held(current, mine), LeaseChange::Take(mine, SHORT)).await;
    store.apply(post(&a, "message")).await;
    assert_eq!(store.claim_head(mine, SHORT).await.deliveries, 3);
    store.rule("Writing a state sets the deliveries to zero.");
    store
        .apply(on(&a, Expect::Held(current, mine)).update(revision(), Some(state("new")), LeaseChange::Keep))
        .await;
    assert_eq!(store.claim_head(mine, LONG).await.deliveries, 1);
    store.rule("Releasing the lease sets the deliveries to zero.");
    store.set_lease(&a, Expect::Open, READY).await;
    assert_eq!(store.claim_head(mine, LONG).await.deliveries, 1);
}
