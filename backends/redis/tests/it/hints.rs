//! Wake-ups between connections.

use outlast_core::backend::{Backend, Hub, Topic};
use outlast_redis::Redis;
use tokio::time::timeout;

use crate::{cluster::SHARED, rig::*};

async fn assert_hinted(writer: &Redis, listener: &Redis) {
    let mut status = listener.wakeups().subscribe(Topic::status(&id("news")));
    writer.write(creation("news").into()).await.unwrap();
    timeout(PATIENCE, status.hinted()).await.expect("the hint arrives");
}

#[tokio::test]
async fn a_write_wakes_another_connection() {
    let server = server(&[]);
    for url in [server.url(), SHARED.url()] {
        let hub = Redis::builder(url).hub(Hub::new("hints").unwrap());
        assert_hinted(&hub.clone().open().await.unwrap(), &hub.open().await.unwrap()).await;
    }
}

#[tokio::test]
async fn reconnecting_wakes_everyone_and_hints_flow_again() {
    let mut server = server(&[]);
    let listener = Redis::open(server.url()).await.unwrap();
    let mut work = listener.wakeups().subscribe(Topic::WORK);
    server.restart().unwrap();
    timeout(PATIENCE, work.hinted()).await.expect("reconnecting wakes subscribers");
    assert_hinted(&Redis::open(server.url()).await.unwrap(), &listener).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_the_last_clone_closes_its_connections() {
    let server = server(&[]);
    let store = Redis::open(server.url()).await.unwrap();
    let others = || ask::<String>(&server, "CLIENT LIST").lines().count() - 1;
    assert_eq!(others(), 2);
    drop(store);
    until("the connections are closed", || others() == 0);
}
