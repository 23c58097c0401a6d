//! Several connections to one file. Stores that are opened apart share nothing else, as in two processes.

use futures_util::future::try_join_all;
use outlast_core::backend::{Backend, Filter, ListQuery, Topic};

use crate::scratch::{Scratch, create, eventually, id, write};

#[tokio::test]
async fn a_write_wakes_another_connection() {
    let scratch = Scratch::new();
    let (here, there) = (scratch.open().await, scratch.open().await);
    let mut status = there.wakeups().subscribe(Topic::status(&id("a")));
    write(&here, create("a")).await.unwrap();
    eventually(status.hinted()).await;
    assert!(there.instance(&id("a")).await.unwrap().is_some());
}

#[tokio::test]
async fn missed_hints_wake_everyone() {
    let scratch = Scratch::new();
    let store = scratch.open().await;
    let mut status = store.wakeups().subscribe(Topic::status(&id("a")));
    scratch.connect().execute("INSERT INTO outlast_hints VALUES (1000, 99, '')", []).unwrap();
    eventually(status.hinted()).await;
}

#[tokio::test]
async fn the_ring_of_hints_is_bounded() {
    let scratch = Scratch::new();
    let store = scratch.open().await;
    for n in 0..400 {
        write(&store, create(&n.to_string())).await.unwrap();
    }
    let rows: i64 =
        scratch.connect().query_row("SELECT count(*) FROM outlast_hints", [], |r| r.get(0)).unwrap();
    assert!((256..=320).contains(&rows), "{rows}");
}

#[tokio::test]
async fn busy_writers_never_see_each_other_s_locks() {
    let scratch = Scratch::new();
    let stores = [scratch.open().await, scratch.open().await, scratch.open().await];
    let writers = stores.iter().cycle().take(12).enumerate().map(async |(writer, store)| {
        for n in 0..50 {
            write(store, create(&format!("{writer}-{n}"))).await?;
        }
        store.instance(&id("0-0")).await
    });
    try_join_all(writers).await.unwrap();
    let listed = stores[0].list(ListQuery::new(Filter::default(), None, 1000)).await.unwrap();
    assert_eq!(listed.instances.len(), 600);
}

#[tokio::test]
async fn while_the_application_holds_the_lock_reads_go_on_and_writes_wait() {
    let scratch = Scratch::new();
    let store = scratch.open().await;
    let app = scratch.connect();
    app.execute_batch("BEGIN IMMEDIATE").unwrap();
    let (written, ()) = tokio::join!(biased; write(&store, create("a")), async {
        for _ in 0..3 {
            assert_eq!(store.instance(&id("a")).await, Ok(None));
        }
        app.execute_batch("COMMIT").unwrap();
    });
    assert_eq!(written, Ok(()));
}
