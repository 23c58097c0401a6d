//! A backend holds all that its limits declare, and rejects more.

use outlast_core::{
    InstanceId,
    backend::{
        Bytes, Change, Chunk, Expect, Filter, Key, Listing, Op, Route, State, StoreError, TaskStart,
        WriteLimits,
    },
    limits::{INSTANCE_ID_BYTES, NAME_BYTES, PROGRESS_BYTES, TAG_BYTES, TAGS},
};

use crate::{
    samples::*,
    store::{Patience, Store, only},
};

/// The largest record that [`WriteLimits`] says to leave room for.
const RECORD_BYTES: usize = 176 << 10;
/// More than stores that page their replies put in one.
const LARGE_READ: usize = 1500 << 10;

fn key(n: usize) -> Key {
    Key::new(1, n as i64)
}

fn longest_id() -> InstanceId {
    id(random_text(INSTANCE_ID_BYTES))
}

fn largest_state() -> State {
    let mut listing = Listing::new(random_text(NAME_BYTES), outlast_core::Status::Failed, 1);
    listing.version = Some(random_text(NAME_BYTES));
    (listing.parent, listing.ended_at) = (Some(longest_id()), Some(2));
    listing.tags = (0..TAGS).map(|_| (random_text(TAG_BYTES / 2), random_text(TAG_BYTES / 2))).collect();
    let route = Route::new(random_text(Route::MAX_BYTES));
    State { record: noise(RECORD_BYTES), route, open: true, listing: Some(listing) }
}

/// Compares without printing, because the bodies are large.
fn assert_bodies(what: &str, read: impl IntoIterator<Item = Bytes>, written: &[Bytes]) {
    let read: Vec<_> = read.into_iter().collect();
    assert!(
        read == written,
        "{} {what} were written, and the {} read are not the same",
        written.len(),
        read.len()
    );
}

async fn assert_rejected(store: &Store, what: &str, changes: Vec<Change>) {
    let reply = store.backend.write(Chunk::new(changes)).await;
    assert!(matches!(reply, Err(StoreError::Rejected(_))), "{what} got {reply:?}");
    assert!(store.contents(&id("a")).await == Default::default(), "{what} left something behind");
}

pub(crate) async fn a_chunk_can_have_the_declared_items(store: Store) {
    store.rule("A backend applies a chunk with as many items as its declared limits allow.");
    let limits = store.backend.limits();
    let (a, ops) = (id("a"), limits.items_per_write() - 1);
    let numbered = |op: fn(Key) -> Op| (0..ops).map(key).map(op).collect::<Vec<_>>();
    let (_, current) = store.create("a", LISTENING).await;
    let full = |ops: Vec<Op>| on(&a, Expect::Revision(current)).ops(ops);
    store.apply(full(numbered(|key| Op::InsertPage(key, Bytes::new())))).await;
    store.apply(full(numbered(|_| Op::Post(Bytes::new())))).await;
    let empty_task = |key| Op::AddTask { key, route: Route::new(ROUTE), body: Bytes::new(), start: AT_ONCE };
    store.apply(full(numbered(empty_task))).await;
    let all = store.contents_up_to(&a, ops + 1).await;
    assert_eq!([all.pages.len(), all.messages.len(), all.tasks.len()], [ops; 3], "pages, messages and tasks");
    store.apply(full(numbered(Op::RemovePage))).await;
    store.apply(full(keys(&all.messages).into_iter().map(Op::RemoveMessage).collect())).await;
    store.apply(full(numbered(Op::RemoveTask))).await;
    let all = store.contents(&a).await;
    assert_eq!(
        [all.pages.len(), all.messages.len(), all.tasks.len()],
        [0; 3],
        "pages, messages and tasks left"
    );

    store.rule("A backend applies a chunk with as many changes as its declared limits allow.");
    let heads = (2 + limits.bytes_per_write() / 2048).min(limits.items_per_write());
    let change = |n: usize| match id(n.to_string()) {
        id if n < heads => creation(&id, state(""), READY),
        id => on(&id, Expect::Absent),
    };
    store.apply(Chunk::new((0..limits.items_per_write()).map(change))).await;
    assert!(store.head(&id((heads - 1).to_string())).await.is_some(), "the last head is missing");
}

pub(crate) async fn a_chunk_can_have_the_declared_bytes(store: Store) {
    store
        .rule("A backend applies a chunk at all its declared limits at once, with two of the largest heads.");
    let limits = store.backend.limits();
    let count = limits.items_per_write() - 2;
    let total = limits.bytes_per_write().min(count.saturating_mul(limits.bytes_per_item()));
    let bodies: Vec<_> = (0..count).map(|n| noise(total / count + usize::from(n < total % count))).collect();
    let (ids, states) = ([longest_id(), longest_id()], [largest_state(), largest_state()]);
    let route = &states[0].route;
    let add = |(n, body)| Op::AddTask { key: key(n), route: route.clone(), body, start: AT_ONCE };
    let first = creation(&ids[0], states[0].clone(), READY).ops(bodies.iter().cloned().enumerate().map(add));
    store.apply(Chunk::new([first, creation(&ids[1], states[1].clone(), READY)])).await;
    let tasks = store.contents_up_to(&ids[0], count + 1).await.tasks;
    assert_bodies("tasks", tasks.into_iter().map(|task| task.body), &bodies);
    for (id, state) in ids.iter().zip(states) {
        let claimed = only(store.claim_one(&heads_on(state.route.as_str()), token(), LONG).await.instances);
        let read = store.head(id).await.into_iter().chain([claimed.instance]).map(|head| head.record);
        assert_bodies("records", read, &[state.record.clone(), state.record]);
    }
}

pub(crate) async fn an_item_can_have_the_declared_bytes(store: Store) {
    store.rule(
        "A backend stores a body as large as its declared limits allow, and the largest progress beside it.",
    );
    let (a, state, mine) = (longest_id(), largest_state(), token());
    let (largest, progress) = (noise(store.backend.limits().bytes_per_item()), noise(PROGRESS_BYTES));
    let (route, start) = (state.route.clone(), TaskStart::Leased(mine, LONG));
    store.apply(creation(&a, state, PARKED).op(Op::PutPage(Key::MAX, largest.clone()))).await;
    for op in [
        Op::Post(largest.clone()),
        Op::SetTimer(KEY, largest.clone()),
        Op::AddTask { key: KEY, route: route.clone(), body: largest.clone(), start },
        task_update(mine, Some(progress.clone()), AT_ONCE),
    ] {
        store.apply(on(&a, Expect::Open).op(op)).await;
    }
    let task = only(store.claim_one(&tasks_on(route.as_str()), mine, LONG).await.tasks);
    let entries = store.pages(&a).await.into_iter().chain(store.inbox(&a, 1).await);
    assert_bodies("bodies", entries.map(|entry| entry.body).chain([task.body]), &vec![largest; 4]);
    assert_bodies("progress values", task.progress, &[progress]);
}

pub(crate) async fn a_chunk_past_a_limit_is_rejected(store: Store) {
    store.rule(
        "A chunk that is one past a declared limit gets `StoreError::Rejected`, and nothing is written.",
    );
    let limits: WriteLimits = store.backend.limits();
    let of_sizes = |sizes: Vec<usize>| {
        let pages = sizes.into_iter().enumerate().map(|(n, size)| Op::PutPage(key(n), noise(size)));
        vec![creation(&id("a"), state("a"), READY).ops(pages)]
    };
    let (write, item) = (limits.bytes_per_write(), limits.bytes_per_item());
    assert_rejected(&store, "a chunk with one item too many", of_sizes(vec![0; limits.items_per_write()]))
        .await;
    assert_rejected(&store, "a body with one byte too many", of_sizes(vec![item + 1])).await;
    let sizes = [vec![item; write / item], vec![write % item + 1]].concat();
    assert_rejected(&store, "a chunk with one byte too many", of_sizes(sizes)).await;
}

pub(crate) async fn a_malformed_chunk_is_rejected(store: Store) {
    store.rule("A chunk that `Chunk::validate` rejects gets `StoreError::Rejected`, and nothing is written.");
    let create = creation(&id("a"), state("a"), READY);
    assert_rejected(&store, "an empty chunk", Vec::new()).await;
    assert_rejected(&store, "an instance named twice", vec![create.clone(), on(&id("a"), Expect::Any)]).await;
    assert_rejected(&store, "a page named twice", vec![create.ops([page(KEY, "1"), page(KEY, "2")])]).await;
}

pub(crate) async fn large_reads_come_back_whole(store: Store) {
    store.rule("A read returns fewer than `limit` entries only when there are no more, however many bytes they take.");
    let size = store.backend.limits().bytes_per_item().min(100 << 10);
    let bodies: Vec<_> = (0..LARGE_READ / size).map(|_| noise(size)).collect();
    let (a, _) = store.create("a", PARKED).await;
    let kinds: [fn(Key, Bytes) -> Op; 4] = [
        Op::PutPage,
        Op::SetTimer,
        |_, body| Op::Post(body),
        |key, body| Op::AddTask { key, route: Route::new(ROUTE), body, start: AT_ONCE },
    ];
    for kind in kinds {
        let ops = bodies.iter().enumerate().map(|(n, body)| kind(key(n), body.clone()));
        store.fill(&a, Expect::Open, ops.collect()).await;
    }
    let (all, twice) = (store.contents(&a).await, [bodies.clone(), bodies.clone()].concat());
    assert_bodies("pages", all.pages.into_iter().map(|entry| entry.body), &bodies);
    assert_bodies("tasks", all.tasks.into_iter().map(|task| task.body), &bodies);
    assert_bodies("messages", all.messages.into_iter().map(|entry| entry.body), &twice);
    assert_bodies(
        "due messages",
        store.inbox(&a, bodies.len()).await.into_iter().map(|entry| entry.body),
        &twice,
    );
}

pub(crate) async fn large_heads_are_all_listed(store: Store) {
    store.rule(
        "`list` may cut a page short, but its cursor leads to every head, however many bytes they take.",
    );
    let records: Vec<_> = (0..=LARGE_READ / RECORD_BYTES).map(|_| noise(RECORD_BYTES)).collect();
    for (n, record) in records.iter().enumerate() {
        let state = State { record: record.clone(), listing: Some(listing(n as i64)), ..largest_state() };
        store.apply(creation(&id(n.to_string()), state, PARKED)).await;
    }
    let mut patience = Patience::new();
    loop {
        let heads = store.list(&Filter::default(), 100).await;
        if heads.len() >= records.len() {
            return assert_bodies("records", heads.into_iter().rev().map(|head| head.record), &records);
        }
        patience.wait(format!("the listing has {} of {} heads", heads.len(), records.len())).await;
    }
}
