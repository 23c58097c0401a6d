//! A server that is killed, or has no room.

use outlast_core::backend::{Backend, StoreError, Topic};
use outlast_postgres::Postgres;

use crate::samples::*;

#[tokio::test]
async fn writes_and_hints_outlive_a_kill_even_where_commits_are_asynchronous() {
    // Left to these settings, the server would hold the last commits in memory.
    let mut server = server(&["-c", "synchronous_commit=off", "-c", "wal_writer_delay=10s"]);
    let (store, hearer) =
        tokio::try_join!(Postgres::open(server.url()), Postgres::open(server.url())).unwrap();
    let mut missed = hearer.wakeups().subscribe(Topic::status(&id("never written")));
    for name in 0..20 {
        create(&store, name).await;
    }

    server.kill();
    until(async || matches!(store.instance(&id(0)).await, Err(StoreError::Unavailable(_)))).await;
    let error = Postgres::open(server.url()).await.unwrap_err();
    let place = format!("127.0.0.1:{}", server.port());
    assert!(matches!(&error, StoreError::Unavailable(text) if text.contains(&place)), "{error}");

    server.restart().unwrap();
    // A listener that is back wakes everyone.
    in_time(missed.hinted()).await;
    until(async || store.instance(&id(0)).await.is_ok()).await;
    for name in 0..20 {
        assert!(store.instance(&id(name)).await.unwrap().is_some(), "{name} is lost");
    }
    let mut status = hearer.wakeups().subscribe(Topic::status(&id("later")));
    create(&store, "later").await;
    in_time(status.hinted()).await;
}

/// A test cannot fill a disk, so a trigger raises the error that the server gives for one.
#[tokio::test]
async fn the_error_for_a_full_disk_is_full_until_there_is_room() {
    let server = server(&[]);
    let (store, admin) = (Postgres::open(server.url()).await.unwrap(), admin(&server).await);
    let fill = "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END'; \
                CREATE TRIGGER no_room AFTER INSERT ON outlast.heads EXECUTE FUNCTION no_room()";
    admin.batch_execute(fill).await.unwrap();
    let written = store.write(creation("a", "route")).await;
    assert!(matches!(written, Err(StoreError::Full(_))), "{written:?}");
    admin.batch_execute("DROP TRIGGER no_room ON outlast.heads").await.unwrap();
    create(&store, "a").await;
}
