//! Messages and timers: their order, and when they can be read.

use outlast_core::backend::{Chunk, Expect, Key, LeaseChange, Op, Scan, Section};

use crate::{
    samples::*,
    store::{Patience, Store, only},
};

pub(crate) async fn messages_keep_their_order(store: Store) {
    store
        .rule("An inbox gives posted messages in the order they arrived, within a chunk and between chunks.");
    let (a, _) = store.create("a", PARKED).await;
    let sent: Vec<_> = (0..300).rev().map(|n| (n / 2).to_string()).collect();
    for batch in [&sent[..1], &sent[1..2], &sent[2..12], &sent[12..]] {
        store.fill(&a, Expect::Open, batch.iter().map(|text| Op::Post(body(text))).collect()).await;
    }
    let inbox = store.inbox(&a, 1000).await;
    assert_eq!(texts(&inbox), sent);
    store.rule(
        "Posted messages have rising keys in group 0, by which scans find them and chunks remove them.",
    );
    let keys = keys(&inbox);
    assert!(
        keys.iter().all(|key| key.group == 0 && key.index >= 0) && keys.is_sorted_by(|a, b| a < b),
        "{keys:?}"
    );
    assert_eq!(store.messages(&a).await, inbox);
    store.apply(unguarded(&a, Op::RemoveMessage(keys[11]))).await;
    let around = store.scan(Section::Inbox, Scan::new(a.clone(), 10).range(keys[10], keys[12])).await;
    assert_eq!(around, [inbox[10].clone(), inbox[12].clone()]);
}

pub(crate) async fn concurrent_senders_each_keep_their_order(store: Store) {
    store.rule("Concurrent posts are all kept, each above every message that the inbox held before it.");
    let (a, _) = store.create("a", LISTENING).await;
    let senders = store.race(4, |store, sender| {
        let a = a.clone();
        async move {
            let mut snapshots = Vec::new();
            for n in 0..25 {
                store.apply(post(&a, format!("{sender}:{n}"))).await;
                snapshots.push((format!("{sender}:{}", n + 1), keys(&store.messages(&a).await).pop()));
            }
            snapshots
        }
    });
    let snapshots = senders.await;
    let inbox = store.inbox(&a, 1000).await;
    for sender in 0..4 {
        let own: Vec<_> =
            texts(&inbox).into_iter().filter(|text| text.starts_with(&format!("{sender}:"))).collect();
        assert_eq!(own, (0..25).map(|n| format!("{sender}:{n}")).collect::<Vec<_>>());
    }
    for (next, highest) in snapshots.into_iter().flatten() {
        let overtook = inbox.iter().find(|entry| entry.body == next && Some(entry.key) <= highest);
        assert_eq!(overtook, None, "it was posted when the inbox already held {highest:?}");
    }
}

pub(crate) async fn a_post_goes_above_what_its_chunk_removes(store: Store) {
    store.rule(
        "A post's key is above that of every message held before the chunk, even one that the chunk removes.",
    );
    let (a, _) = store.create("a", PARKED).await;
    store.apply(post(&a, "first")).await;
    for turn in 0..2 {
        let old = only(store.messages(&a).await).key;
        let mut ops = [Op::RemoveMessage(old), Op::Post(body(turn))];
        ops.rotate_left(turn);
        store.apply(on(&a, Expect::Open).ops(ops)).await;
        let new = only(store.messages(&a).await);
        assert!(new.body == body(turn) && new.key > old, "{new:?} took the place of {old:?}");
    }
}

pub(crate) async fn messages_come_before_timers_with_a_limit_each(store: Store) {
    store.rule(
        "`inbox` gives the first `limit` posted messages, then the first `limit` due timers, in key order.",
    );
    let (a, _) = store.create("a", PARKED).await;
    let timers = [(Key::new(10, 0), "t3"), (Key::new(9, 10), "t2"), (Key::new(9, 9), "t1")];
    store.fill(&a, Expect::Open, timers.map(|(key, text)| Op::SetTimer(key, body(text))).into()).await;
    assert_eq!(texts(&store.inbox(&a, 2).await), ["t1", "t2"]);
    store.fill(&a, Expect::Open, ["m1", "m2", "m3"].map(|text| Op::Post(body(text))).into()).await;
    assert_eq!(texts(&store.inbox(&a, 1).await), ["m1", "t1"]);
    assert_eq!(texts(&store.inbox(&a, 2).await), ["m1", "m2", "t1", "t2"]);
    assert_eq!(texts(&store.inbox(&a, 9).await), ["m1", "m2", "m3", "t1", "t2", "t3"]);
}

pub(crate) async fn a_timer_is_replaced_and_removed_by_its_key(store: Store) {
    store.rule("`Op::SetTimer` writes over any timer with its key, and `Op::RemoveMessage` removes it.");
    let (a, _) = store.create("a", PARKED).await;
    store.apply(on(&a, Expect::Open).ops([timer(1, "old"), timer(2, "other")])).await;
    store.apply(on(&a, Expect::Open).op(timer(1, "new"))).await;
    assert_eq!(texts(&store.inbox(&a, 9).await), ["new", "other"]);
    store.apply(unguarded(&a, Op::RemoveMessage(Key::new(1, 0)))).await;
    assert_eq!(texts(&store.inbox(&a, 9).await), ["other"]);
}

pub(crate) async fn timers_are_never_early(store: Store) {
    store.rule("`inbox` gives a timer from its time on, by the store's clock, and never earlier.");
    let (a, _) = store.create("a", PARKED).await;
    let start = store.now().await;
    let times = [start + 150, start + 60_000, (1 << 53) - 1];
    store.apply(on(&a, Expect::Open).ops(times.map(|at| timer(at, "timer")))).await;
    let mut patience = Patience::new();
    loop {
        let (before, due, after) = (store.now().await, keys(&store.inbox(&a, 9).await), store.now().await);
        assert!(due.iter().all(|key| key.group <= after), "at {after} the inbox gave {due:?}");
        if !due.is_empty() {
            break;
        }
        assert!(before < times[0], "at {before} the inbox lacked the timer for {}", times[0]);
        patience.wait(format!("the store's clock is at {after}, and began at {start}")).await;
    }
    store.rule("A scan of the inbox gives timers whether they are due or not.");
    assert_eq!(keys(&store.messages(&a).await), times.map(|at| Key::new(at, 0)));
}

pub(crate) async fn a_write_reports_what_waits(store: Store) {
    store.rule(
        "`waiting` is true if a chunk asks for it and its first instance then has a message or a due timer.",
    );
    for (name, arrival) in [("message", Op::Post(body("message"))), ("timer", timer(1, "timer"))] {
        let (mine, a, first, second) = (token(), id(name), revision(), revision());
        let take = LeaseChange::Take(mine, LONG);
        let created = on(&a, Expect::Absent).update(first, Some(state("a")), take).op(arrival.clone());
        assert!(store.apply(created).await, "not for a {name} that the chunk itself added");

        let consumed = only(store.messages(&a).await).key;
        let later = if name == "timer" { timer(2, "timer") } else { arrival };
        store.apply(on(&a, Expect::Open).op(later)).await;
        let turn = on(&a, Expect::Held(first, mine)).update(second, None, LeaseChange::Keep);
        let chunk = Chunk::new([turn.op(Op::RemoveMessage(consumed)), on(&id("empty"), Expect::Absent)]);
        assert!(store.apply(chunk).await, "not for a {name} that arrived during the turn");

        let seizure = on(&a, Expect::Open).update(revision(), None, LeaseChange::Take(token(), LONG));
        assert!(store.apply(seizure).await, "not for a {name} that was there when the lease was taken");
    }
}

pub(crate) async fn a_claim_reports_what_waits(store: Store) {
    store.rule("A claimed instance is `waiting` if it has a message or a due timer.");
    let arrivals = [Op::Post(body("message")), timer(1, "timer")];
    for (n, arrival) in arrivals.into_iter().enumerate() {
        for (name, wake) in [("listening", LISTENING), ("ready", READY)] {
            let (a, _) = store.create(&format!("{name} {n}"), wake).await;
            store.apply(on(&a, Expect::Open).op(arrival.clone())).await;
            let claimed = store.claim_head(token(), LONG).await;
            assert!(claimed.waiting, "after {arrival:?} the claim gave {claimed:?}");
        }
    }
}
