//! When a head that nobody holds is due.

use futures_util::future::join;
use outlast_core::backend::{Expect, Key, LeaseChange, Op, Wake};

use crate::{
    samples::*,
    store::{Store, only},
};

pub(crate) async fn a_message_wakes_a_listening_head(store: Store) {
    store.rule("Under `Wake::OnMessage` a head with an empty inbox is in no queue.");
    let (a, current) = store.create("a", LISTENING).await;
    store.apply(on(&a, Expect::Open).op(page(KEY, "no message"))).await;
    store.await_empty(&heads_on(ROUTE)).await;
    store.rule(
        "Under `Wake::OnMessage` a message makes the head due, whether it arrives later or is there already.",
    );
    store.apply(post(&a, "later")).await;
    assert_eq!(store.claim_head(token(), LONG).await.instance.id, a);
    let current = store.set_lease(&a, Expect::Revision(current), LISTENING).await;
    assert_eq!(store.claim_head(token(), LONG).await.instance.revision, current);
    store.apply(creation(&id("b"), state("b"), LISTENING).op(Op::Post(body("with the head")))).await;
    assert_eq!(store.claim_head(token(), LONG).await.instance.id, "b");
}

pub(crate) async fn a_release_sees_the_inbox_that_its_chunk_leaves(store: Store) {
    store
        .rule("A head released with `Wake::OnMessage` is due by what its inbox holds after the chunk's ops.");
    let (a, _) = store.create("a", PARKED).await;
    let later = store.now().await + HOUR;
    store.apply(post(&a, "one").ops([Op::Post(body("two")), timer(later, "timer")])).await;
    let inbox = keys(&store.messages(&a).await);
    let consume = |key| on(&a, Expect::Open).update(revision(), None, LISTENING).op(Op::RemoveMessage(key));
    store.apply(consume(inbox[0])).await;
    store.claim_head(token(), LONG * 2).await;
    store.apply(consume(inbox[1])).await;
    store.await_due(&heads_on(ROUTE), |due| due == Some(later)).await;
    store.claim_nothing(&heads_on(ROUTE)).await;
    store.apply(consume(inbox[2]).op(timer(later + 5, "replacement"))).await;
    store.await_due(&heads_on(ROUTE), |due| due == Some(later + 5)).await;
    store.apply(consume(Key::new(later + 5, 0))).await;
    store.await_empty(&heads_on(ROUTE)).await;
}

pub(crate) async fn the_earliest_arrival_sets_the_due_time(store: Store) {
    store.rule("Under `Wake::OnMessage` an arrival can bring the due time forward, and never puts it back.");
    let (a, _) = store.create("a", LISTENING).await;
    let later = store.now().await + HOUR;
    for (at, due) in [(later + 9, later + 9), (later, later), (later + 5, later)] {
        store.apply(on(&a, Expect::Open).op(timer(at, "timer"))).await;
        store.await_due(&heads_on(ROUTE), |seen| seen == Some(due)).await;
        store.claim_nothing(&heads_on(ROUTE)).await;
    }
    store.apply(post(&a, "message")).await;
    store.apply(on(&a, Expect::Open).op(timer(later + 1, "timer"))).await;
    store.claim_head(token(), LONG).await;
}

pub(crate) async fn a_head_is_never_claimed_early(store: Store) {
    store.rule(
        "A head is claimed once its timer or its `Wake::At` is due by the store's clock, and never earlier.",
    );
    for by_timer in [true, false] {
        let at = store.now().await + 150;
        let (wake, ops) = if by_timer {
            (LISTENING, vec![timer(at, "timer")])
        } else {
            (LeaseChange::Release(Wake::At(at)), vec![])
        };
        store.apply(creation(&id(by_timer.to_string()), state("a"), wake).ops(ops)).await;
        let claimed = store.claim_head(token(), LONG).await;
        let now = store.now().await;
        assert!(now >= at, "by {now} a claim had taken what is due at {at}: {claimed:?}");
    }
}

pub(crate) async fn messages_do_not_bring_a_set_time_forward(store: Store) {
    store.rule("Under `Wake::At` a head is due at that time. Messages do not bring it forward.");
    let later = store.now().await + HOUR;
    let (a, _) = store.create("a", LISTENING).await;
    store.apply(post(&a, "before")).await;
    store.set_lease(&a, Expect::Open, LeaseChange::Release(Wake::At(later))).await;
    store.apply(post(&a, "after").op(timer(1, "timer"))).await;
    store.claim_nothing(&heads_on(ROUTE)).await;
    store.await_due(&heads_on(ROUTE), |due| due == Some(later)).await;
    store.rule("Under a `Wake::At` that is past, a head is due now, so that it overtakes nothing.");
    let before = store.now().await;
    store.set_lease(&a, Expect::Open, LeaseChange::Release(Wake::At(5))).await;
    let window = before..=store.now().await;
    store.await_due(&heads_on(ROUTE), |due| due.is_some_and(|due| window.contains(&due))).await;
    store.claim_head(token(), LONG).await;
}

pub(crate) async fn a_parked_head_gathers_messages(store: Store) {
    store.rule("Under `Wake::Never` a head is in no queue, and its messages gather until it is woken.");
    let (a, _) = store.create("a", LISTENING).await;
    store.apply(post(&a, "before")).await;
    store.set_lease(&a, Expect::Open, PARKED).await;
    store.apply(post(&a, "after").op(timer(1, "timer"))).await;
    store.await_empty(&heads_on(ROUTE)).await;
    store.set_lease(&a, Expect::Open, LISTENING).await;
    store.claim_head(token(), LONG).await;
    assert_eq!(texts(&store.inbox(&a, 9).await), ["before", "after", "timer"]);
}

pub(crate) async fn a_release_that_races_an_arrival_leaves_the_head_due(store: Store) {
    store.rule(
        "A message that lands while a lease is being released with `Wake::OnMessage` makes the head due.",
    );
    let (a, _) = store.create("a", LISTENING).await;
    store.apply(post(&a, "first")).await;
    let (sender, same) = (store.connect().await, store.clone());
    for round in 0..40 {
        let mine = token();
        let held = Expect::Held(store.claim_head(mine, LONG).await.instance.revision, mine);
        let consumed = Op::RemoveMessage(only(store.messages(&a).await).key);
        let release = store.apply(on(&a, held).update(revision(), None, LISTENING).op(consumed));
        let arrival = if round % 4 == 3 { &same } else { &sender }.apply(post(&a, round));
        if round % 2 == 0 {
            join(release, arrival).await;
        } else {
            join(arrival, release).await;
        }
    }
    store.claim_head(token(), LONG).await;
}
