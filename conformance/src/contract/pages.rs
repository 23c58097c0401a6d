//! Pages, and the scans that read pages, messages and tasks.

use outlast_core::backend::{Bytes, Entry, Expect, Key, Op, Route, Scan, Section, State, TaskStart, Written};

use crate::{samples::*, store::Store};

/// In order. They tell numbers from text, 64 bits from 32, and integers from doubles.
const EDGE_KEYS: [Key; 12] = [
    Key::MIN,
    Key::new(0, i64::MAX),
    Key::new(1, 0),
    Key::new(1, 9),
    Key::new(1, 10),
    Key::new(1, 256),
    Key::new(9, i64::MAX - 1),
    Key::new(9, i64::MAX),
    Key::new(10, 1 << 32),
    Key::new(1 << 53, 0),
    Key::new((1 << 53) + 1, 0),
    Key::MAX,
];

pub(crate) async fn pages_are_put_and_removed(store: Store) {
    store.rule(
        "`Op::PutPage` writes over any page with its key, and `Op::RemovePage` removes just that page.",
    );
    let a = id("a");
    store.apply(on(&a, Expect::Any).ops([page(KEY, "old and long"), page(OTHER_KEY, "other")])).await;
    store.apply(unguarded(&a, page(KEY, "new"))).await;
    assert_eq!(texts(&store.pages(&a).await), ["new", "other"]);
    store.apply(unguarded(&a, Op::RemovePage(KEY))).await;
    assert_eq!(store.pages(&a).await, [Entry { key: OTHER_KEY, body: body("other") }]);
}

pub(crate) async fn an_insert_needs_a_free_key(store: Store) {
    store.rule("`Op::InsertPage` is refused if and only if a page has its key.");
    let a = id("a");
    let insert = |text| unguarded(&a, Op::InsertPage(KEY, body(text)));
    store.apply(insert("")).await;
    store.refuse(insert("second")).await;
    store.apply(unguarded(&a, Op::RemovePage(KEY))).await;
    let writers = store.race(8, |store, _| {
        let insert = insert("raced");
        async move { matches!(store.write(insert).await, Written::Applied { .. }) }
    });
    assert_eq!(
        writers.await.into_iter().filter(|won| *won).count(),
        1,
        "the number of racing inserts that won"
    );
    assert_eq!(texts(&store.pages(&a).await), ["raced"]);
}

pub(crate) async fn removing_nothing_is_no_fault(store: Store) {
    store.rule("Removing a page, message or task that is not there is no fault, and makes nothing.");
    let a = id("a");
    store
        .apply(on(&a, Expect::Any).ops([Op::RemovePage(KEY), Op::RemoveMessage(KEY), Op::RemoveTask(KEY)]))
        .await;
    assert_eq!(store.contents(&a).await, Default::default());
}

pub(crate) async fn sections_do_not_share_keys(store: Store) {
    store.rule("A page, a timer and a task of one instance may have the same key.");
    let a = id("a");
    let ops = [page(KEY, "page"), Op::SetTimer(KEY, body("timer")), task(KEY, AT_ONCE)];
    store.apply(on(&a, Expect::Absent).ops(ops)).await;
    assert_eq!(
        (texts(&store.pages(&a).await), texts(&store.messages(&a).await)),
        (vec!["page".into()], vec!["timer".into()])
    );
    for (removal, left) in
        [(Op::RemovePage(KEY), [0, 1, 1]), (Op::RemoveMessage(KEY), [0, 0, 1]), (Op::RemoveTask(KEY), [0; 3])]
    {
        store.apply(unguarded(&a, removal)).await;
        let all = store.contents(&a).await;
        assert_eq!(
            [all.pages.len(), all.messages.len(), all.tasks.len()],
            left,
            "pages, timers and tasks left"
        );
    }
}

pub(crate) async fn scans_keep_key_order_range_and_limit(store: Store) {
    store.rule(
        "A scan gives the first `limit` keys from `first` to `last`, both included, by group and then index.",
    );
    let a = id("a");
    // A timer's group is a time: at least 1, and below 2^53.
    let is_timer = |key: &Key| (1..1 << 53).contains(&key.group);
    let backwards = EDGE_KEYS.into_iter().rev();
    store.fill(&a, Expect::Any, backwards.clone().map(|key| page(key, "page")).collect()).await;
    store.fill(&a, Expect::Any, backwards.clone().map(|key| task(key, AT_ONCE)).collect()).await;
    let timers = backwards.filter(is_timer).map(|key| Op::SetTimer(key, body("timer")));
    store.fill(&a, Expect::Absent, timers.collect()).await;

    let mut ranges =
        vec![(Key::MIN, Key::MAX), (Key::new(1, 1), Key::new(9, 0)), (Key::new(2, 0), Key::new(8, 0))];
    ranges.extend(EDGE_KEYS.iter().flat_map(|&key| [(key, key), (Key::MIN, key), (key.next(), Key::MAX)]));
    for (first, last) in ranges {
        for (limit, keys_only) in [(1, false), (3, true), (100, false)] {
            let mut scan = Scan::new(a.clone(), limit).range(first, last);
            scan.keys_only = keys_only;
            let within = EDGE_KEYS.into_iter().filter(|key| (first..=last).contains(key));
            let expected: Vec<_> = within.clone().take(limit).collect();
            assert_eq!(keys(&store.scan(Section::Pages, scan.clone()).await), expected, "pages in {scan:?}");
            let tasks: Vec<_> = store.scan_tasks(scan.clone()).await.iter().map(|task| task.key).collect();
            assert_eq!(tasks, expected, "tasks in {scan:?}");
            let expected: Vec<_> = within.filter(is_timer).take(limit).collect();
            assert_eq!(keys(&store.scan(Section::Inbox, scan.clone()).await), expected, "timers in {scan:?}");
        }
    }
}

pub(crate) async fn bodies_are_opaque(store: Store) {
    store.rule(
        "Records, bodies and progress are opaque bytes: any value, or none at all, comes back as written.",
    );
    let every_byte: Bytes = (0..=255).collect();
    for (n, bytes) in
        [Bytes::new(), Bytes::from_static(b"\0"), body("007"), every_byte].into_iter().enumerate()
    {
        let (a, mine) = (id(n.to_string()), token());
        let start = TaskStart::Leased(mine, LONG);
        store.apply(creation(&a, State { record: bytes.clone(), ..state("") }, PARKED)).await;
        let ops = vec![
            Op::PutPage(KEY, bytes.clone()),
            Op::InsertPage(OTHER_KEY, bytes.clone()),
            Op::Post(bytes.clone()),
            Op::SetTimer(KEY, bytes.clone()),
            Op::AddTask { key: KEY, route: Route::new(ROUTE), body: bytes.clone(), start },
        ];
        store.fill(&a, Expect::Open, ops).await;
        store.apply(unguarded(&a, task_update(mine, Some(bytes.clone()), AT_ONCE))).await;
        let all = store.contents(&a).await;
        let entries = all.pages.into_iter().chain(all.messages).chain(store.inbox(&a, 1).await);
        let mut read: Vec<_> = entries.map(|entry| Some(entry.body)).collect();
        read.push(all.head.map(|head| head.record));
        for task in [store.only_task(&a).await, store.claim_task(mine, LONG).await] {
            read.extend([Some(task.body), task.progress]);
        }
        assert_eq!(read, vec![Some(bytes); 11], "pages, messages twice, the record, and the task twice");
    }
}
