//! Listing heads: order, paging and filters.

use outlast_core::{
    InstanceId, Status,
    backend::{Cursor, Expect, Filter, InstanceKind, ListQuery, Listing, State},
};

use crate::{
    samples::*,
    store::{Patience, Store},
};

fn listed(listing: Listing) -> State {
    State { listing: Some(listing), ..state("listed") }
}

fn filter(set: impl FnOnce(&mut Filter)) -> Filter {
    let mut filter = Filter::default();
    set(&mut filter);
    filter
}

fn in_order(heads: &[(InstanceId, Listing)], filter: &Filter) -> Vec<InstanceId> {
    let matching = heads.iter().filter(|(id, listing)| filter.matches(id, listing));
    let mut places: Vec<_> = matching.map(|(id, listing)| (listing.created_at, id.clone())).collect();
    places.sort();
    places.into_iter().rev().map(|(_, id)| id).collect()
}

/// Waits until `filter` finds each of the `heads` that match it, once and in order, whatever else it finds.
async fn await_matches(store: &Store, heads: &[(InstanceId, Listing)], filter: &Filter) {
    let (expected, mut patience) = (in_order(heads, filter), Patience::new());
    assert!(!expected.is_empty(), "the case has no head for {filter:?}");
    for limit in [2, 100] {
        loop {
            let found = store.list(filter, limit).await.into_iter().map(|head| head.id);
            let found: Vec<_> = found.filter(|id| expected.contains(id)).collect();
            if found == expected {
                break;
            }
            patience.wait(format!("{filter:?} finds {found:?} of {expected:?}")).await;
        }
    }
}

/// Heads that differ in every field of the listing.
fn varied() -> Vec<(InstanceId, Listing)> {
    use Status::*;
    let statuses = [Pending, Running, Suspended, Stalled, Completed, Failed, Terminated];
    let ids = ["a", "ab", "a%", "a_", "a\\b", "a\u{10ffff}z", "[a]*", "é"];
    let head = |n: usize| {
        let name = ["name", "Name", "it's \"50%\""][n % 3];
        let mut listing = Listing::new(name, statuses[n % 7], 100 + n as i64 / 2);
        listing.kind = InstanceKind([0, 1, 255][n / 2 % 3]);
        listing.version = n.is_multiple_of(2).then(|| "v1".to_owned());
        listing.ended_at = listing.status.is_ended().then_some(200 + n as i64);
        listing.parent = [None, Some(id("parent")), Some(id("Parent 🦀"))][n / 3 % 3].clone();
        listing.tags.insert("a.b \"$[0]".to_owned(), ["x", "", "x\0y", "\0", "%'\\"][n % 5].to_owned());
        listing.tags.extend(n.is_multiple_of(2).then(|| ("even".to_owned(), "yes".to_owned())));
        (id(format!("{}{}", ids[n % 8], "!".repeat(n / 8))), listing)
    };
    (0..16).map(head).collect()
}

pub(crate) async fn heads_are_listed_newest_first(store: Store) {
    store.rule("In pages of at most `limit`, each head comes once: newest first, then by id, descending.");
    store.await_listing(1, &[]).await;
    let tied = ["a", "B", "a b", "ab", "a-", "é", "z", "\u{ffff}", "🦀", "10", "9"].map(|name| (name, 10));
    let apart = [("first", 0), ("nine", 9), ("last", (1 << 53) - 1), ("before last", (1 << 53) - 2)];
    let heads: Vec<_> = tied.into_iter().chain(apart).map(|(name, at)| (id(name), listing(at))).collect();
    store
        .apply_all(heads.iter().map(|(id, listing)| creation(id, listed(listing.clone()), PARKED)).collect())
        .await;
    store.apply(unguarded(&id("headless"), page(KEY, "page"))).await;
    for limit in [100, 1, 4, heads.len()] {
        store.await_listing(limit, &in_order(&heads, &Filter::default())).await;
    }
}

pub(crate) async fn a_page_starts_below_its_cursor(store: Store) {
    store.rule("A page holds just what is below `after`, whether or not a head is at that cursor.");
    for (name, at) in [("z", 1), ("b", 2), ("d", 2), ("a", 3)] {
        store.apply(creation(&id(name), listed(listing(at)), PARKED)).await;
    }
    store.await_listing(10, &["a", "d", "b", "z"].map(id)).await;
    for (created_at, name, below) in
        [(2, "d", &["b", "z"][..]), (2, "c", &["b", "z"]), (2, "a", &["z"]), (1, "z", &[])]
    {
        let (mut after, mut found) = (Some(Cursor { created_at, id: id(name) }), Vec::new());
        while after.is_some() {
            let page = store
                .backend
                .list(ListQuery::new(Filter::default(), after, 10))
                .await
                .expect("`list` failed");
            found.extend(page.instances.into_iter().map(|head| head.id));
            after = page.next;
        }
        assert_eq!(found, below, "below {name:?} at {created_at}");
    }
}

pub(crate) async fn no_filter_passes_over_a_match(store: Store) {
    store.rule("`list` never passes over a head that matches the filter.");
    let heads = varied();
    store
        .apply_all(heads.iter().map(|(id, listing)| creation(id, listed(listing.clone()), PARKED)).collect())
        .await;
    let mut filters = vec![filter(|f| f.statuses = vec![Status::Failed, Status::Pending, Status::Stalled])];
    filters.extend(
        ["", "a", "a%", "a\\", "a\u{10ffff}", "[", "é"]
            .map(|text| filter(|f| f.id_prefix = Some(text.into()))),
    );
    for (id, listing) in &heads[..7] {
        let (created, ended) = (listing.created_at, listing.ended_at);
        let conditions: [&dyn Fn(&mut Filter); 10] = [
            &|f| f.kind = Some(listing.kind),
            &|f| f.statuses = vec![listing.status],
            &|f| f.name = Some(listing.name.clone()),
            &|f| f.id_prefix = Some(id.to_string()),
            &|f| f.parent = listing.parent.clone(),
            &|f| f.tags = listing.tags.clone(),
            &|f| f.created_from = Some(created),
            &|f| f.created_before = Some(created + 1),
            &|f| f.ended_from = ended,
            &|f| f.ended_before = ended.map(|at| at + 1),
        ];
        filters.extend(conditions.map(filter));
        filters.push(filter(|f| conditions.iter().for_each(|condition| condition(f))));
        filters.push(filter(|f| f.tags = listing.tags.clone().into_iter().take(1).collect()));
    }
    for filter in &filters {
        await_matches(&store, &heads, filter).await;
    }
}

pub(crate) async fn the_listing_follows_updates(store: Store) {
    store.rule("A new listing replaces every field of the old, and a new `created_at` moves the head.");
    let (a, b) = (id("a"), id("b"));
    store.apply(creation(&a, listed(listing(1)), PARKED)).await;
    store.apply(creation(&b, listed(listing(2)), PARKED)).await;
    store.await_listing(1, &[b.clone(), a.clone()]).await;
    let (_, mut new) = varied().swap_remove(5);
    new.name = "renamed".to_owned();
    store.apply(on(&a, Expect::Open).update(revision(), Some(listed(new.clone())), PARKED)).await;
    let by_new_fields = filter(|f| {
        (f.kind, f.statuses, f.name) = (Some(new.kind), vec![new.status], Some(new.name.clone()));
        (f.parent, f.tags) = (new.parent.clone(), new.tags.clone());
        (f.created_from, f.ended_from) = (Some(new.created_at), new.ended_at);
    });
    let (heads, order) = ([(a.clone(), new)], [a.clone(), b]);
    store.await_listing(1, &order).await;
    await_matches(&store, &heads, &by_new_fields).await;

    store.rule(
        "An update with no listing keeps the old one, and `list` gives the latest revision and record.",
    );
    store
        .apply(on(&a, Expect::Open).update(revision(), Some(State { listing: None, ..state("new") }), PARKED))
        .await;
    store.set_lease(&a, Expect::Open, READY).await;
    let (latest, mut patience) = (store.head(&a).await, Patience::new());
    while store.list(&Filter::default(), 10).await.first() != latest.as_ref() {
        patience.wait(format!("the listing does not begin with {latest:?}")).await;
    }
    store.await_listing(1, &order).await;
    await_matches(&store, &heads, &by_new_fields).await;
}
