//! A real cluster: where hubs live, and what happens when that changes.

use std::sync::LazyLock;

use outlast_conformance::servers::{Server, free_port};
use outlast_core::backend::{Backend, Hub, StoreError};
use outlast_redis::Redis;

use crate::rig::*;

pub(crate) static SHARED: LazyLock<Cluster> = LazyLock::new(Cluster::start);

/// Three primaries, each with the port of its cluster bus.
pub(crate) struct Cluster(Vec<(Server, String)>);

impl Cluster {
    fn start() -> Self {
        let cluster = Self(Vec::from_iter(["0 5460", "5461 10922", "10923 16383"].map(|slots| {
            let node = node();
            ask::<()>(&node.0, &format!("CLUSTER ADDSLOTSRANGE {slots}"));
            node
        })));
        for (at, (server, _)) in cluster.0.iter().enumerate() {
            ask::<()>(server, &format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
        }
        cluster.0.iter().skip(1).for_each(|(server, _)| cluster.introduce(server));
        for (server, _) in &cluster.0 {
            until("the cluster is up", || ask::<String>(server, "CLUSTER INFO").contains("cluster_state:ok"));
        }
        cluster
    }

    fn introduce(&self, newcomer: &Server) {
        for (server, bus) in self.0.iter().filter(|(server, _)| server.port() != newcomer.port()) {
            ask::<()>(newcomer, &format!("CLUSTER MEET 127.0.0.1 {} {bus}", server.port()));
        }
    }

    pub(crate) fn url(&self) -> String {
        let seeds = self.0.iter().map(|(server, _)| format!("127.0.0.1:{}", server.port()));
        format!("redis+cluster://{}", Vec::from_iter(seeds).join(","))
    }

    /// The positions of the nodes that hold keys of `hub`.
    fn holders(&self, hub: &str) -> Vec<usize> {
        let holds = |at: &usize| !ask::<Vec<String>>(&self.0[*at].0, &format!("KEYS *{{{hub}}}*")).is_empty();
        (0..self.0.len()).filter(holds).collect()
    }
}

fn node() -> (Server, String) {
    let bus = free_port().unwrap().to_string();
    let arguments = ["--cluster-enabled", "yes", "--cluster-port", &bus, "--cluster-node-timeout", "120000"];
    (server(&[&arguments[..], &["--repl-diskless-sync-delay", "0"]].concat()), bus)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_hub_is_on_one_shard_and_several_use_them_all() {
    let mut used = [false; 3];
    for hub in (0..8).map(|n| format!("spread-{n}")) {
        assert_works(&Redis::builder(SHARED.url()).hub(Hub::new(&hub).unwrap()).open().await.unwrap()).await;
        let holders = SHARED.holders(&hub);
        assert_eq!(holders.len(), 1, "{hub} is on {holders:?}");
        used[holders[0]] = true;
    }
    assert_eq!(used, [true; 3]);
}

#[tokio::test]
async fn a_seed_that_is_down_is_passed_over() {
    let mut dead = server(&[]);
    dead.kill();
    assert_works(
        &Redis::open(SHARED.url().replace("//", &format!("//127.0.0.1:{},", dead.port()))).await.unwrap(),
    )
    .await;
}

#[tokio::test]
async fn the_wrong_scheme_for_the_server_is_named() {
    let single = server(&[]);
    for (url, advice) in [
        (SHARED.0[0].0.url(), "use redis+cluster://"),
        (single.url().replace("redis", "redis+cluster"), "use redis://"),
    ] {
        let error = Redis::open(url).await.unwrap_err();
        assert!(matches!(&error, StoreError::Rejected(text) if text.contains(advice)), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hub_is_followed_through_a_resharding_and_a_failover() {
    let mut cluster = Cluster::start();
    let store = Redis::open(cluster.url()).await.unwrap();
    store.write(creation("kept").into()).await.unwrap();

    let from = cluster.holders("default")[0];
    let to = (from + 1) % 3;
    let (source, target) = (&cluster.0[from].0, &cluster.0[to].0);
    let [source_id, target_id] = [source, target].map(|node| ask::<String>(node, "CLUSTER MYID"));
    let slot: u16 = ask(source, "CLUSTER KEYSLOT default");
    ask::<()>(target, &format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"));
    ask::<()>(source, &format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));
    for key in ask::<Vec<String>>(source, "KEYS *") {
        ask::<()>(source, &format!("MIGRATE 127.0.0.1 {} {key} 0 60000", target.port()));
        let refusal = store.write(creation("early").into()).await;
        assert!(matches!(refusal, Err(StoreError::Unavailable(_))), "{refusal:?}");
    }
    for at in [to, from, (to + 1) % 3] {
        ask::<()>(&cluster.0[at].0, &format!("CLUSTER SETSLOT {slot} NODE {target_id}"));
    }
    assert!(store.instance(&id("kept")).await.unwrap().is_some());
    assert_eq!(cluster.holders("default"), [to]);

    // The heir is in no URL.
    let (heir, _) = node();
    cluster.introduce(&heir);
    let heir_id: String = ask(&heir, "CLUSTER MYID");
    for (server, _) in &cluster.0 {
        until("the heir is known", || ask::<String>(server, "CLUSTER NODES").contains(&heir_id));
    }
    until("the heir knows the cluster", || ask::<String>(&heir, "CLUSTER INFO").contains("slots_ok:16384"));
    ask::<()>(&heir, &format!("CLUSTER REPLICATE {target_id}"));
    until("the heir has the data", || ask::<u32>(&heir, "DBSIZE") == 3);
    cluster.0[to].0.kill();
    ask::<()>(&heir, "CLUSTER FAILOVER TAKEOVER");
    assert_works(&store).await;
    assert!(store.instance(&id("kept")).await.unwrap().is_some());
}
