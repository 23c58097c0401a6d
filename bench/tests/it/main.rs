//! The benchmark and several worker processes, on each real store.

mod workloads;

use std::process::Command;

use serde_json::Value;

/// Runs a binary, and returns the JSON on its last line.
fn report(binary: &str, arguments: &[&str]) -> Value {
    let settings = [("AWS_EC2_METADATA_DISABLED", "true"), ("OUTLAST_BENCH_LONG_LEASE", "1")];
    let output = Command::new(binary).args(arguments).envs(settings).output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{stdout}\n{stderr}");
    serde_json::from_str(stdout.lines().last().unwrap()).unwrap()
}

fn bench(url: &str, workload: &str, n: &str) -> Value {
    let report = report(env!("CARGO_BIN_EXE_outlast-bench"), &[url, workload, n]);
    assert!(report["verified"] == true && report["seconds"].is_f64(), "{report}");
    report
}

macro_rules! on_stores {
    ($($store:ident $feature:literal $url:expr;)*) => {$(
        #[cfg(feature = $feature)]
        mod $store {
            use super::*;

            fn url(folder: &tempfile::TempDir) -> String {
                let url: String = ($url)(folder.path());
                format!("{url}{}hub=test-{:x}", if url.contains('?') { '&' } else { '?' }, rand::random::<u64>())
            }

            #[test]
            fn a_fan_out_of_two_thousand_runs_each_activity_once() {
                let folder = tempfile::tempdir().unwrap();
                assert_eq!(bench(&url(&folder), "fanout", "2000")["activity_runs"], 2000);
            }

            #[test]
            fn three_processes_share_a_thousand_instances_and_run_each_activity_once() {
                let folder = tempfile::tempdir().unwrap();
                let report = report(env!("CARGO_BIN_EXE_outlast-chaos"), &["calm", &url(&folder), "1000"]);
                // One order in fifty has nine activities, and the others one.
                assert!(report["instances"] == 1000 && report["activity_runs"] == 1160 && report["workers"] == 3, "{report}");
            }
        }
    )*};
}

on_stores! {
    sqlite "sqlite" |folder: &std::path::Path| format!("sqlite:{}", folder.join("hub.db").display());
    postgres "postgres" |_| outlast_conformance::servers::Kind::Postgres.shared_url().to_owned();
    redis "redis" |_| outlast_conformance::servers::Kind::Redis.shared_url().to_owned();
    dynamodb "dynamodb" |_| outlast_conformance::servers::Kind::DynamoDb.shared_url().to_owned();
}

#[test]
fn a_seed_repeats_exactly() {
    let trace = || {
        Command::new(env!("CARGO_BIN_EXE_outlast-simulate"))
            .args([&u64::MAX.to_string(), "1", "--trace"])
            .output()
            .unwrap()
    };
    let first = trace();
    assert!(first.status.success() && first.stdout.len() > 1000);
    assert!(first.stdout == trace().stdout, "two runs printed different traces");
}

#[test]
fn the_first_five_hundred_seeds_break_no_guarantee() {
    let report = report(env!("CARGO_BIN_EXE_outlast-simulate"), &["0", "500"]);
    assert!(report["seeds"] == 500 && report["violations"] == 0, "{report}");
    assert!(report["exercised"]["crashes"].as_u64() > Some(100), "{report}");
}
