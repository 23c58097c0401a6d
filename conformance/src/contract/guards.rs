//! The guards on a head, and what an update or a deletion does to it.

use outlast_core::backend::{Expect, LeaseChange, Op, Revision, State, StoredInstance, Token, Written};

use crate::{
    samples::*,
    store::{Contents, Store},
};

pub(crate) async fn an_unknown_instance_reads_as_empty(store: Store) {
    store.rule("An instance that was never written has no head, pages, messages or tasks.");
    assert_eq!(store.contents(&id("a")).await, Contents::default());
    assert_eq!(store.inbox(&id("a"), 1).await, []);
}

pub(crate) async fn absent_holds_only_without_a_head(store: Store) {
    store.rule("`Expect::Absent` holds when there is no head, and an update under it creates one.");
    store.apply(on(&id("a"), Expect::Absent).op(page(KEY, "page"))).await;
    assert_eq!(store.head(&id("a")).await, None, "`Head::Keep` made a head");
    let (a, first) = store.create("a", PARKED).await;
    assert_eq!(store.head(&a).await, Some(StoredInstance::new(a.clone(), first, body("created"))));
    store.rule("`Expect::Absent` fails when there is a head, open or not.");
    store.refuse(creation(&a, state("again"), READY)).await;
    store.refuse(on(&a, Expect::Absent)).await;
    store.apply(creation(&id("b"), State { open: false, ..state("closed") }, PARKED)).await;
    store.refuse(creation(&id("b"), state("again"), READY)).await;
}

pub(crate) async fn open_follows_the_last_state(store: Store) {
    store.rule("`Expect::Open` holds only for a head whose last `State::open` is true.");
    store.refuse(post(&id("a"), "to nobody")).await;
    let (a, mut current) = store.create("a", PARKED).await;
    for open in [true, false, true] {
        let update = Some(State { open, listing: None, ..state("next") });
        let next = revision();
        store.apply(on(&a, Expect::Revision(current)).update(next, update, PARKED)).await;
        current = store.set_lease(&a, Expect::Revision(next), PARKED).await;
        if open {
            store.apply(post(&a, "taken")).await;
        } else {
            store.refuse(post(&a, "refused")).await;
        }
    }
}

pub(crate) async fn revision_is_compared_exactly(store: Store) {
    store.rule(
        "`Expect::Revision` holds only for a head with that revision, in all 63 bits, whoever holds it.",
    );
    store.refuse(on(&id("a"), Expect::Revision(Revision(0)))).await;
    let (a, mut current) = store.create("a", LeaseChange::Take(token(), LONG)).await;
    for next in [i64::MAX, 0, 1 << 53].map(Revision) {
        store.apply(on(&a, Expect::Revision(current)).update(next, None, PARKED)).await;
        assert_eq!(store.head(&a).await.map(|head| head.revision), Some(next));
        for wrong in [current, Revision(next.0 ^ 1)] {
            store.refuse(on(&a, Expect::Revision(wrong)).update(revision(), None, READY)).await;
            store.refuse(on(&a, Expect::Revision(wrong)).delete()).await;
        }
        current = next;
    }
}

pub(crate) async fn held_needs_the_revision_and_the_token(store: Store) {
    store.rule("`Expect::Held` holds only if both the revision and the lease's fencing token match.");
    let mine = Token([0; 16]);
    store.refuse(on(&id("a"), Expect::Held(revision(), mine))).await;
    let (a, current) = store.create("a", LeaseChange::Take(mine, LONG)).await;
    for byte in [0, 15] {
        let mut wrong = mine;
        wrong.0[byte] = 0xff;
        store.refuse(on(&a, Expect::Held(current, wrong)).op(page(KEY, "stale"))).await;
    }
    store.refuse(on(&a, Expect::Held(revision(), mine)).op(page(KEY, "stale"))).await;
    let released = store.set_lease(&a, Expect::Held(current, mine), PARKED).await;
    store.refuse(on(&a, Expect::Held(released, mine))).await;
}

pub(crate) async fn any_leaves_the_head_be(store: Store) {
    store.rule("`Expect::Any` holds with or without a head, and leaves the head and its lease be.");
    store.apply(unguarded(&id("a"), page(KEY, "before"))).await;
    assert_eq!(store.head(&id("a")).await, None);
    let mine = token();
    let (a, current) = store.create("a", LeaseChange::Take(mine, LONG)).await;
    store.apply(unguarded(&a, page(OTHER_KEY, "after"))).await;
    store.apply(on(&a, Expect::Held(current, mine))).await;
    assert_eq!(texts(&store.pages(&a).await), ["before", "after"]);
}

pub(crate) async fn an_update_changes_only_what_it_names(store: Store) {
    store.rule("An update stores its revision, and keeps the record unless it has a state.");
    let (a, first) = store.create("a", PARKED).await;
    let second = store.set_lease(&a, Expect::Revision(first), PARKED).await;
    assert_eq!(store.head(&a).await, Some(StoredInstance::new(a.clone(), second, body("created"))));
    let third = revision();
    store.apply(on(&a, Expect::Open).update(third, Some(state("new")), PARKED)).await;
    store.rule("`Head::Keep` changes neither the revision nor the record.");
    store.apply(post(&a, "message")).await;
    assert_eq!(store.head(&a).await, Some(StoredInstance::new(a.clone(), third, body("new"))));
}

pub(crate) async fn deleting_a_head_leaves_the_rest(store: Store) {
    store.rule("A deleted head leaves its queue and the listing. Its pages, messages and tasks stay.");
    let (a, current) = store.create("a", READY).await;
    store.apply(post(&a, "message").op(page(KEY, "page")).op(task(KEY, AT_ONCE))).await;
    let before = store.contents(&a).await;
    store.apply(on(&a, Expect::Revision(current)).delete()).await;
    assert_eq!(store.contents(&a).await, Contents { head: None, ..before });
    store.await_empty(&heads_on(ROUTE)).await;
    store.await_listing(10, &[]).await;
    store.refuse(on(&a, Expect::Revision(current))).await;
    store.refuse(post(&a, "late")).await;
    assert_eq!(store.claim_task(token(), LONG).await.instance, a);

    store.rule("An inbox outlives its head: it keeps its order, and makes a new head due.");
    store.apply(on(&a, Expect::Absent).op(Op::Post(body("headless")))).await;
    store.await_empty(&heads_on(ROUTE)).await;
    store.create("a", LISTENING).await;
    assert_eq!(store.claim_head(token(), LONG).await.deliveries, 1);
    store.apply(post(&a, "reborn")).await;
    assert_eq!(texts(&store.inbox(&a, 10).await), ["message", "headless", "reborn"]);
}

pub(crate) async fn a_repeated_chunk_is_refused(store: Store) {
    store.rule(
        "A chunk that moved the revision is refused when it comes again, though the lease is the same.",
    );
    let mine = token();
    let (a, current) = store.create("a", LeaseChange::Take(mine, LONG)).await;
    let turn = on(&a, Expect::Held(current, mine)).update(revision(), None, LeaseChange::Keep);
    let turn = turn.op(Op::Post(body("once")));
    store.apply(turn.clone()).await;
    store.refuse(turn).await;
}

pub(crate) async fn one_of_many_racing_writers_wins(store: Store) {
    store.rule(
        "Of concurrent chunks that create one head, or move it from one revision, exactly one applies.",
    );
    let a = id("a");
    let mut expect = Expect::Absent;
    for round in 1..=3 {
        let replies = store.race(20, |store, n| {
            let change = on(&a, expect).update(revision(), Some(state(&n.to_string())), PARKED);
            async move { (n, store.write(change.op(Op::Post(body(n)))).await) }
        });
        let mut winners = replies.await;
        winners.retain(|(_, written)| matches!(written, Written::Applied { .. }));
        assert_eq!(winners.len(), 1, "the writers that won under {expect:?} are {winners:?}");
        let head = store.head(&a).await.expect("the winner's head is missing");
        assert_eq!(head.record, body(winners[0].0), "the record is not the winner's");
        assert_eq!(store.messages(&a).await.len(), round, "only winners post a message");
        expect = Expect::Revision(head.revision);
    }
}
