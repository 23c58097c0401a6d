//! Each workload, at a tiny size. These check what is counted and reported, and never how long it takes.

use serde_json::Value;

use crate::{bench, report};

/// Runs a workload on a new store of its own.
fn on_scratch(store: &str, workload: &str, n: &str) -> Value {
    let command = [store, env!("CARGO_BIN_EXE_outlast-bench"), "{}", workload, n];
    report(env!("CARGO_BIN_EXE_outlast-scratch"), &command)
}

fn is_positive(figure: &Value) -> bool {
    figure.as_f64().is_some_and(|figure| figure > 0.0)
}

#[test]
fn each_workload_counts_its_activities_without_the_warm_up() {
    let sequence = bench("memory:", "sequence", "150");
    assert!(sequence["activity_runs"] == 750 && sequence["per_s"].is_f64(), "{sequence}");
    let latency = bench("memory:", "latency", "4");
    assert!(
        latency["activity_runs"] == 12
            && latency["p50_ms"].as_f64().unwrap() <= latency["p99_ms"].as_f64().unwrap()
    );
    assert_eq!(bench("memory:", "long", "40")["activity_runs"], 40);
}

#[test]
fn a_replay_runs_no_activity_again() {
    for workload in ["replay-long", "replay-fanout"] {
        let replay = bench("memory:", workload, "30");
        assert!(replay["activity_runs"] == 30 && is_positive(&replay["replay_ms"]), "{replay}");
    }
}

#[test]
fn a_graph_runs_each_task_once_and_is_reported() {
    let graph = bench("memory:", "graph", "600");
    assert!(graph["activity_runs"] == 600 && is_positive(&graph["report_ms"]), "{graph}");
}

#[test]
fn timers_report_their_lateness() {
    let timers = bench("memory:", "timers", "2");
    assert!(is_positive(&timers["max_ms"]), "{timers}");
}

#[cfg(target_os = "linux")]
#[test]
fn an_idle_worker_reports_its_cpu_and_memory() {
    let idle = bench("memory:", "idle", "1");
    assert!(is_positive(&idle["cpu_percent"]) && is_positive(&idle["peak_rss_mb"]), "{idle}");
}

#[cfg(all(feature = "sqlite", target_os = "linux"))]
#[test]
fn a_soak_reports_ten_windows() {
    let soak = on_scratch("sqlite", "soak", "1");
    assert_eq!(soak["activity_runs"], soak["instances"].as_u64().unwrap() * 5);
    assert!(is_positive(&soak["window_rss_mb"][9]) && soak["window_per_s"][9].is_f64(), "{soak}");
}

#[cfg(feature = "sqlite")]
#[tokio::test]
async fn fills_leave_their_instances_in_the_store() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite:{}", folder.path().join("hub.db").display());
    bench(&url, "sleeping", "7");
    bench(&url, "finished", "9");
    let client = outlast_client::Client::new(outlast_any::open(&url).await.unwrap());
    let instances = client.list().await.unwrap().instances;
    let ended = instances.iter().filter(|instance| instance.status.is_ended()).count();
    // Each run also leaves its warm-up.
    assert_eq!((instances.len() - ended, ended), (7, 9 + 2));
}

#[cfg(feature = "sqlite")]
#[test]
fn other_processes_run_the_activities_that_this_one_does_not() {
    let helped = on_scratch("sqlite", "second-worker", "20");
    let theirs = helped["second_share"].as_f64().unwrap() * 100.0;
    assert_eq!(helped["activity_runs"], 200 - theirs.round() as u64, "{helped}");
    let apart = on_scratch("sqlite", "workers", "20");
    assert!(apart["activity_runs"] == 0 && is_positive(&apart["ratio"]), "{apart}");
    assert!(is_positive(&on_scratch("sqlite", "takeover", "500")["takeover_seconds"]));
}

#[cfg(all(feature = "sqlite", feature = "postgres", feature = "redis"))]
#[test]
fn each_store_reports_its_own_commits() {
    use outlast_conformance::servers::Kind;
    let on_servers = [Kind::Postgres, Kind::Redis].map(|kind| bench(kind.shared_url(), "commits", "3"));
    for commits in on_servers.into_iter().chain([on_scratch("sqlite", "commits", "3")]) {
        assert!(is_positive(&commits["alone_per_s"]) && is_positive(&commits["batched_rows_per_s"]));
    }
}

#[cfg(feature = "dynamodb")]
#[test]
fn the_writes_that_the_engine_asks_for_are_those_that_reach_dynamodb() {
    let writes = on_scratch("dynamodb", "writes", "1");
    let sent = |operation| writes["requests_each"][operation].as_f64().unwrap();
    assert!(sent("TransactWriteItems") >= 7.0, "{writes}");
    assert!(
        writes["writes_each"].as_f64().unwrap() <= sent("TransactWriteItems") + sent("UpdateItem"),
        "{writes}"
    );
}
