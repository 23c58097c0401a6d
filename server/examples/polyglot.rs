//! A Rust worker that shares a hub with a sidecar's workers: `cargo run --example polyglot -- outlast.db`.
//!
//! Each step adds its language to a list. The steps that are not registered here are Python's and JavaScript's.

use std::{env, error::Error, future::pending};

use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Orchestration, Result, Worker};

type Languages = Vec<String>;

const RUST_STEP: Activity<Languages, Languages> = Activity::new("rust_step");
const RUST_FLOW: Orchestration<Languages, Languages> = Orchestration::new("rust_flow");
const PYTHON_STEP: Activity<Languages, Languages> = Activity::new("python_step");
const JAVASCRIPT_FLOW: Orchestration<Languages, Languages> = Orchestration::new("javascript_flow");

async fn rust_flow(ctx: Context, languages: Languages) -> Result<Languages> {
    let languages = ctx.call(PYTHON_STEP, languages).await?;
    ctx.call(JAVASCRIPT_FLOW, languages).await
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let path = env::args_os().nth(1).ok_or("give the path of the sidecar's SQLite file")?;
    let _worker = Worker::builder(Sqlite::open(path).await?)
        .orchestration(RUST_FLOW, rust_flow)
        .activity(RUST_STEP, |_, mut languages| async move {
            languages.push("Rust".to_owned());
            Ok(languages)
        })
        .start()?;
    pending().await
}
