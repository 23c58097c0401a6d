//! A chunk is applied whole or not at all.

use futures_util::FutureExt;
use outlast_core::backend::{Change, Chunk, Expect, LeaseChange, Op, TaskStart, Written};

use crate::{
    samples::*,
    store::{Contents, Store},
};

pub(crate) async fn an_applied_chunk_is_stored_whole(store: Store) {
    store.rule("An applied chunk is stored whole: every op of every change.");
    let (a, b) = (id("a"), id("b"));
    let ops = [page(KEY, "page"), Op::Post(body("message")), task(KEY, AT_ONCE)];
    store.apply(creation(&a, state("a"), PARKED).ops(ops)).await;
    let Contents { head, pages, messages, tasks } = store.contents(&a).await;
    let counts = [head.iter().len(), pages.len(), messages.len(), tasks.len()];
    assert_eq!(counts, [1; 4], "the numbers of heads, pages, messages and tasks");
    store.apply(Chunk::new([post(&a, "second"), creation(&b, state("b"), PARKED).op(page(KEY, "b"))])).await;
    assert_eq!(texts(&store.messages(&a).await), ["message", "second"]);
    assert_eq!(texts(&store.pages(&b).await), ["b"]);
}

pub(crate) async fn one_failed_guard_stops_every_instance(store: Store) {
    store.rule("If any guard fails, none of the chunk is stored, for any instance.");
    let (a, current) = store.create("a", PARKED).await;
    let b = id("b");
    store.apply(creation(&b, state("b"), PARKED).ops([page(KEY, "b"), task(KEY, AT_ONCE)])).await;
    let before = (store.contents(&a).await, store.contents(&b).await);
    let sound = [
        on(&a, Expect::Revision(current)).update(revision(), Some(state("new")), READY).op(page(KEY, "new")),
        on(&a, Expect::Revision(current)).delete(),
        post(&a, "new"),
        unguarded(&a, task_on("new", KEY, AT_ONCE)),
    ];
    let failing = [
        on(&b, Expect::Absent),
        on(&b, Expect::Revision(revision())),
        unguarded(&b, Op::InsertPage(KEY, body("taken"))),
        unguarded(&b, Op::FinishTask(KEY, token())),
        unguarded(&b, task_update(token(), None, AT_ONCE)),
        unguarded(&b, Op::CancelTask(OTHER_KEY)),
    ];
    for sound in &sound {
        for failing in &failing {
            store.refuse_at(&[1], Chunk::new([sound.clone(), failing.clone()])).await;
            store.refuse_at(&[0], Chunk::new([failing.clone(), sound.clone()])).await;
        }
        assert_eq!(
            (store.contents(&a).await, store.contents(&b).await),
            before,
            "a refused chunk left a mark"
        );
    }
    store.await_empty(&heads_on(ROUTE)).await;
    store.await_empty(&tasks_on("new")).await;
}

pub(crate) async fn one_failed_op_stops_its_whole_change(store: Store) {
    store.rule("If the guard of one op fails, neither the head nor any other op of the change is stored.");
    let a = id("a");
    let ops = [page(KEY, "page"), timer(1, "timer"), task(KEY, AT_ONCE)];
    store.apply(creation(&a, state("a"), PARKED).ops(ops)).await;
    let timer_key = store.messages(&a).await[0].key;
    for sound in [
        [Op::RemovePage(KEY), Op::RemoveMessage(timer_key)],
        [Op::RemoveTask(KEY), Op::Post(body("new"))],
        [Op::CancelTask(KEY), timer(1, "new")],
    ] {
        for at in 0..=sound.len() {
            let mut ops = sound.to_vec();
            ops.insert(at, Op::FinishTask(OTHER_KEY, token()));
            store.refuse(on(&a, Expect::Open).update(revision(), Some(state("new")), READY).ops(ops)).await;
        }
    }
}

pub(crate) async fn a_refusal_names_only_failed_changes(store: Store) {
    store.rule(
        "`Written::Refused` has the position of at least one change whose guards failed, and no other.",
    );
    // Out of order, because a backend may sort the changes to take its locks.
    let ids = ["c", "a", "d", "b"].map(id);
    for failing in [&[0][..], &[1], &[2], &[3], &[1, 3], &[0, 1, 2, 3]] {
        let change = |(at, id)| on(id, if failing.contains(&at) { Expect::Open } else { Expect::Absent });
        store.refuse_at(failing, Chunk::new(ids.iter().enumerate().map(change))).await;
    }
    store.rule("`Written::Refused` counts changes, not ops.");
    let chunk = [unguarded(&ids[0], page(KEY, "page")), unguarded(&ids[1], Op::CancelTask(KEY))];
    store.refuse_at(&[1], Chunk::new(chunk)).await;
}

pub(crate) async fn guards_see_the_state_before_the_chunk(store: Store) {
    store.rule("Guards see the state before the chunk, not what the chunk itself writes.");
    let (mine, a) = (token(), id("a"));
    let mut closed = state("closed");
    closed.open = false;
    store.apply(creation(&a, state("a"), LeaseChange::Take(mine, LONG)).op(Op::Post(body("first")))).await;
    let last = revision();
    store.apply(post(&a, "closing").update(last, Some(closed), LeaseChange::Take(mine, LONG))).await;
    store.refuse(post(&a, "opening").update(revision(), Some(state("open")), PARKED)).await;
    store.apply(on(&a, Expect::Held(last, mine)).delete().op(task(KEY, TaskStart::At(1)))).await;
    assert_eq!(texts(&store.messages(&a).await), ["first", "closing"]);
    assert_eq!((store.head(&a).await, store.tasks(&a).await.len()), (None, 1));
}

pub(crate) async fn a_refused_chunk_spares_its_neighbours(store: Store) {
    store.rule("Concurrent chunks may share a transaction, but a refused one does not fail the others.");
    let (taken, _) = store.create("taken", PARKED).await;
    let writers = store.race(60, |store, n| {
        let own = id(n.to_string());
        let guard = on(&taken, if n % 3 == 0 { Expect::Absent } else { Expect::Open });
        let chunk = Chunk::new([creation(&own, state("own"), PARKED).op(page(KEY, "page")), guard]);
        async move {
            if n % 3 == 0 {
                store.refuse_at(&[1], chunk).await;
                assert_eq!(store.contents(&own).await, Contents::default());
            } else {
                store.apply(chunk).await;
                assert_eq!(texts(&store.pages(&own).await), ["page"]);
            }
        }
    });
    writers.await;
}

pub(crate) async fn crossing_chunks_both_apply(store: Store) {
    store.rule("Concurrent chunks that name the same instances in opposite orders all apply.");
    let ((a, _), (b, _)) = (store.create("a", LISTENING).await, store.create("b", LISTENING).await);
    let writers = store.race(4, |store, n| {
        let mut changes = [post(&a, n), post(&b, n)];
        changes.rotate_left(n % 2);
        async move {
            for _ in 0..10 {
                store.apply(Chunk::new(changes.clone())).await;
            }
        }
    });
    writers.await;
    assert_eq!((store.messages(&a).await.len(), store.messages(&b).await.len()), (40, 40));
}

pub(crate) async fn a_guard_holds_until_its_chunk_is_stored(store: Store) {
    store.rule(
        "A guard and its chunk are one step: two chunks that each undo the other's guard cannot both apply.",
    );
    let other = store.connect().await;
    for round in 0..20 {
        let (a, b) = (id(format!("a{round}")), id(format!("b{round}")));
        let alone =
            |own, rival| Chunk::new([creation(own, state("alone"), PARKED), on(rival, Expect::Absent)]);
        let replies =
            futures_util::future::join(store.write(alone(&a, &b)), other.write(alone(&b, &a))).await;
        let one_won = matches!(
            replies,
            (Written::Applied { .. }, Written::Refused(_)) | (Written::Refused(_), Written::Applied { .. })
        );
        assert!(one_won, "the replies were {replies:?}");
    }
}

pub(crate) async fn a_dropped_write_is_whole_or_absent(store: Store) {
    store.rule(
        "A caller may drop a write at any time. It then happens whole or not at all, and blocks nothing.",
    );
    for polls in 1..=12 {
        let a = id(polls.to_string());
        let version = |text| -> Change { creation(&a, state(text), PARKED).op(Op::Post(body(text))) };
        let mut write = store.backend.write(version("dropped").into());
        for _ in 0..polls {
            if (&mut write).now_or_never().is_some() {
                break;
            }
            tokio::task::yield_now().await;
        }
        drop(write);
        // Whichever of the two comes first fences the other for good.
        let winner = match store.write(version("rival")).await {
            Written::Applied { .. } => "rival",
            Written::Refused(_) => "dropped",
        };
        assert_eq!(store.head(&a).await.map(|head| head.record), Some(body(winner)));
        assert_eq!(texts(&store.messages(&a).await), [winner]);
    }
}
