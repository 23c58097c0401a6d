//! What connections and hubs share, and what they do not.

use futures_util::future::join;
use outlast_core::backend::{Expect, Hub, LeaseChange, Op, QueueQuery, Renewal, TaskStart, Topic};
use tokio::time::timeout;

use crate::{
    samples::*,
    store::{Patience, Store},
};

pub(crate) async fn another_connection_sees_each_write_at_once(store: Store) {
    store.rule("Once a write is acknowledged, every later read sees it, on any connection.");
    let both = [store.connect().await, store];
    let (a, _) = both[0].create("a", PARKED).await;
    for n in 0..10 {
        let (writer, reader, text) = (&both[n % 2], &both[1 - n % 2], n.to_string());
        // Read first, to fill any cache.
        reader.contents(&a).await;
        let ops = [page(KEY, &text), task_on(&text, KEY, AT_ONCE)];
        writer.apply(post(&a, n).update(revision(), Some(state(&text)), PARKED).ops(ops)).await;
        assert_eq!(reader.head(&a).await.map(|head| head.record), Some(body(n)));
        assert_eq!(texts(&reader.pages(&a).await), [text.as_str()]);
        assert_eq!(texts(&reader.inbox(&a, 100).await).last(), Some(&text));
        assert_eq!(reader.only_task(&a).await.route.as_str(), text);
    }
}

pub(crate) async fn everything_outlasts_its_connection(store: Store) {
    store.rule(
        "What was acknowledged is all there after the hub is opened again: data, leases, queues and order.",
    );
    let mine = token();
    let (a, current) = store.create("a", READY).await;
    store.fill(&a, Expect::Open, vec![page(KEY, "page"), Op::Post(body("before")), timer(1, "timer")]).await;
    store.apply(unguarded(&a, task(KEY, AT_ONCE))).await;
    store.claim_head(mine, SHORT).await;
    store.claim_task(mine, LONG).await;
    store
        .apply(unguarded(&a, task_update(mine, Some(body("progress")), TaskStart::Leased(mine, LONG))))
        .await;
    store.apply(unguarded(&a, Op::CancelTask(KEY))).await;
    let (b, _) = store.create("b", LISTENING).await;
    let before = store.contents(&a).await;

    let store = store.reopen().await;
    assert_eq!(store.contents(&a).await, before);
    store.await_listing(10, &[b.clone(), a.clone()]).await;
    store.apply(on(&a, Expect::Held(current, mine)).op(Op::Post(body("after")))).await;
    assert_eq!(texts(&store.inbox(&a, 9).await), ["before", "after", "timer"]);
    store.claim_nothing(&tasks_on(ROUTE)).await;
    assert_eq!(store.renew_one(lease(&a, Some(KEY), mine)).await, Renewal::Cancelled);
    assert_eq!(store.claim_head(token(), LONG).await.deliveries, 2);
    store.apply(post(&b, "message")).await;
    assert_eq!(store.claim_head(token(), LONG).await.instance.id, b);
}

pub(crate) async fn a_new_hub_can_be_opened_by_many_at_once(store: Store) {
    store.rule("Connections that open a new hub at the same time all succeed, and share its data.");
    let hub = fresh_hub();
    let openers = store.race(4, |store, n| {
        let hub = hub.clone();
        async move { store.connect_to(hub).await.create(&n.to_string(), PARKED).await }
    });
    openers.await;
    store.connect_to(hub).await.await_listing(10, &["3", "2", "1", "0"].map(id)).await;
}

pub(crate) async fn hubs_share_nothing(store: Store) {
    store.rule("Hubs share nothing, however alike their names.");
    let mine = token();
    let (a, _) = store.create("a", LeaseChange::Take(mine, SHORT)).await;
    store.apply(post(&a, "ours").ops([page(KEY, "ours"), task(KEY, TaskStart::Leased(mine, SHORT))])).await;
    store.outlast_short_leases().await;
    let (ours, name) = (store.contents(&a).await, store.hub.as_str());
    for name in [name.replace('-', "_"), format!("{name:0<40}"), name[..name.len() - 1].to_owned()] {
        let other = store.connect_to(Hub::new(&name).expect("the name is valid")).await;
        assert_eq!(other.contents(&a).await, Default::default(), "in the hub {name}");
        assert_eq!(other.inbox(&a, 9).await, []);
        assert_eq!(other.queues(QueueQuery::all()).await.due, []);
        other.await_listing(10, &[]).await;
        other.claim_nothing(&heads_on(ROUTE)).await;
        other.claim_nothing(&tasks_on(ROUTE)).await;
        let leases = vec![lease(&a, None, mine), lease(&a, Some(KEY), mine)];
        assert_eq!(other.renew(leases, LONG).await, [Renewal::Lost; 2]);
        other
            .apply(creation(&a, state("theirs"), READY).ops([page(KEY, "theirs"), task(KEY, AT_ONCE)]))
            .await;
        let removals = [Op::RemovePage(KEY), Op::RemoveTask(KEY), Op::RemoveMessage(ours.messages[0].key)];
        other.apply(on(&a, Expect::Open).delete().ops(removals)).await;
        other.create("theirs", READY).await;
        assert_eq!(store.contents(&a).await, ours, "after writes to the hub {name}");
    }
    store.await_listing(10, &[a]).await;
}

pub(crate) async fn a_write_wakes_this_process(store: Store) {
    store.rule("Once a chunk is applied, and not before, its `Chunk::topics` go to `Backend::wakeups`.");
    let (a, b, c) = (id("a"), id("b"), id("c"));
    for (topic, change) in [
        (Topic::WORK, unguarded(&a, task(KEY, AT_ONCE))),
        (Topic::status(&b), creation(&b, state("b"), LISTENING)),
        (Topic::inbox(&b), post(&b, "message")),
        (Topic::status(&c), creation(&c, state("c"), PARKED)),
    ] {
        let changed = change.instance.clone();
        let before = store.contents(&changed).await;
        let mut subscription = store.backend.wakeups().subscribe(topic);
        // Needless hints are allowed, but one must come when the write can be read.
        let woken = async {
            loop {
                subscription.hinted().await;
                if store.contents(&changed).await != before {
                    break;
                }
            }
        };
        let (woken, _) = join(timeout(Patience::LIMIT, woken), store.apply(change.clone())).await;
        assert!(woken.is_ok(), "no hint on {topic:?} followed {change:?}");
    }
}
