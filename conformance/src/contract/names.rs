//! Ids and routes are text, compared byte for byte.

use std::collections::BTreeSet;

use outlast_core::{
    backend::{Expect, Op, Renewal, Route},
    limits::INSTANCE_ID_BYTES,
};

use crate::{
    samples::*,
    store::{Store, only},
};

/// Separators, wildcards, quotes, look-alikes and prefixes, and two of `most` bytes that differ in the last.
fn odd_texts(most: usize) -> Vec<String> {
    let words = "a A aa a::b a: :b a#b a# a/b a|b a,b {x} {} % _ * ? \\ ' \" $1 ';-- 1 01 1.0 null 🦀 \u{e9} e\u{301}";
    let long = random_text(most - 1);
    let others = ["a ".to_owned(), " a".to_owned(), " ".to_owned(), format!("{long}a"), format!("{long}b")];
    words.split(' ').map(String::from).chain(others).collect()
}

pub(crate) async fn odd_ids_stay_apart(store: Store) {
    store.rule("An id is any text of up to 512 bytes, compared byte for byte and returned as given.");
    let mut ids: Vec<_> = odd_texts(INSTANCE_ID_BYTES).iter().map(id).collect();
    for (n, id) in ids.iter().enumerate() {
        let text = n.to_string();
        let ops = [page(KEY, &text), Op::Post(body(n)), task(KEY, AT_ONCE)];
        store.apply(creation(id, state(&text), LISTENING).ops(ops)).await;
    }
    let (mine, mut heads, mut tasks) = (token(), BTreeSet::new(), BTreeSet::new());
    for _ in &ids {
        heads.insert(store.claim_head(mine, LONG).await.instance.id);
        tasks.insert(store.claim_task(mine, LONG).await.instance);
    }
    assert_eq!(heads, ids.iter().cloned().collect(), "the claimed heads");
    assert_eq!(tasks, heads, "the owners of the claimed tasks");
    store.await_listing(5, &heads.into_iter().rev().collect::<Vec<_>>()).await;
    // Each is purged as soon as it is checked, which must leave the rest whole.
    while let Some(id) = ids.pop() {
        let (all, text) = (store.contents(&id).await, ids.len().to_string());
        assert_eq!(all.head.map(|head| (head.id, head.record)), Some((id.clone(), body(&text))));
        for entries in [&all.pages, &all.messages, &store.inbox(&id, 9).await] {
            assert_eq!(texts(entries), [text.as_str()], "in {id:?}");
        }
        assert_eq!(only(all.tasks).instance, id);
        let leases = vec![lease(&id, None, mine), lease(&id, Some(KEY), mine)];
        assert_eq!(store.renew(leases, LONG).await, [Renewal::Held; 2], "for {id:?}");
        let removals =
            [Op::RemovePage(KEY), Op::RemoveMessage(all.messages[0].key), Op::FinishTask(KEY, mine)];
        store.apply(on(&id, Expect::Open).delete().ops(removals)).await;
        assert_eq!(store.contents(&id).await, Default::default(), "what is left of {id:?}");
    }
    store.await_listing(5, &[]).await;
}

pub(crate) async fn odd_routes_stay_apart(store: Store) {
    store.rule("A route is any text without NUL of up to `Route::MAX_BYTES`, compared byte for byte.");
    let mut routes = odd_texts(Route::MAX_BYTES);
    routes.extend(["\u{1f}", "a\u{1f}", "a\u{1f}b", "\u{1}\n\t"].map(String::from));
    routes.push(format!("\u{1f}{}\u{1f}", random_text(Route::MAX_BYTES - 2)));
    // The longest ids, because a store may keep a route and an id in one key.
    let heads: Vec<_> = routes.iter().map(|route| (id(random_text(INSTANCE_ID_BYTES)), route)).collect();
    for (id, route) in &heads {
        store.apply(creation(id, state_on(route), READY).op(task_on(route, KEY, AT_ONCE))).await;
    }
    for (id, route) in heads.iter().rev() {
        store.await_due(&heads_on(route), |due| due.is_some()).await;
        store.await_due(&tasks_on(route), |due| due.is_some()).await;
        let head = only(store.claim_one(&heads_on(route), token(), LONG).await.instances);
        let task = only(store.claim_one(&tasks_on(route), token(), LONG).await.tasks);
        assert_eq!((&head.instance.id, &task.instance, task.route.as_str()), (id, id, route.as_str()));
    }
}
