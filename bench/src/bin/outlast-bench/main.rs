//! Runs one workload through the public API on default settings, checks every output, and prints one line
//! of JSON.

mod driver;
mod flows;
mod workloads;

use std::process::ExitCode;

use anyhow::{Context, bail};
use serde_json::json;

use crate::driver::Driver;

const USAGE: &str = "usage: outlast-bench <url> <workload> <n>

  sequence   n instances of 5 sequential activities, 100 in flight
  fanout     one instance, n parallel activities
  long       one instance, n sequential activities
  latency    n instances of 3 activities, one at a time";

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments.iter().any(|argument| argument == "--help" || argument == "-h") {
        println!("{USAGE}");
        return ExitCode::SUCCESS;
    }
    match bench(&arguments).await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("outlast-bench: {error:#}");
            ExitCode::from(2)
        }
    }
}

async fn bench(arguments: &[String]) -> anyhow::Result<bool> {
    let [url, name, n] = arguments else { bail!("expected three arguments\n{USAGE}") };
    let workload =
        workloads::find(name).with_context(|| format!("there is no workload {name:?}\n{USAGE}"))?;
    let n =
        n.parse().ok().filter(|&n| n > 0).with_context(|| format!("n must be a number from 1, not {n:?}"))?;

    let driver = Driver::open(url).await?;
    let worker = driver.worker().start()?;
    let measured = async {
        driver.chain("warm-up", 1).await?;
        let (runs_before, began) = (driver.activity_runs(), std::time::Instant::now());
        let mut report = workload(driver.clone(), n).await?;
        report["seconds"] = json!(began.elapsed().as_secs_f64());
        report["activity_runs"] = json!(driver.activity_runs() - runs_before);
        anyhow::Ok(report)
    };
    let measured = measured.await;
    worker.shutdown().await;

    let verified = measured.is_ok();
    let mut report = measured.unwrap_or_else(|error| json!({ "error": format!("{error:#}") }));
    (report["workload"], report["n"], report["verified"]) = (json!(name), json!(n), json!(verified));
    println!("{report}");
    Ok(verified)
}
