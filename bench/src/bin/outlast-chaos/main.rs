//! Runs worker processes on a real store under steady load, kills and freezes them, kills the store, and then
//! audits the hub against a ledger that is kept outside the engine.

mod audit;
mod fleet;
mod ledger;
mod load;
mod order;

use std::{path::Path, process::ExitCode, time::Duration};

use anyhow::{Context, anyhow, bail};
use outlast_client::Client;
use outlast_conformance::servers::{Kind, Server};
use serde_json::json;

use crate::{fleet::Fleet, load::Load};

const USAGE: &str = "usage: outlast-chaos <sqlite|postgres|redis|dynamodb> <seconds>
       outlast-chaos calm <url> <instances>    three workers and no faults: every activity must run once";

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let number = |text: &str| {
        text.parse::<u64>().ok().filter(|&n| n > 0).with_context(|| format!("{text:?} is no number from 1"))
    };
    let passed = async {
        match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
            ["worker", url, ledger, role] => order::serve(url, Path::new(ledger), role).await.map(|()| true),
            ["calm", url, instances] => calm(url, number(instances)?).await,
            [store, seconds] => chaos(store, Duration::from_secs(number(seconds)?)).await,
            _ => bail!("expected a store and a number of seconds\n{USAGE}"),
        }
    };
    match passed.await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("outlast-chaos: {error:#}");
            ExitCode::from(2)
        }
    }
}

async fn chaos(store: &str, length: Duration) -> anyhow::Result<bool> {
    let folder = tempfile::tempdir()?;
    let (server, starts_a_second) = match store {
        "sqlite" => (None, 20),
        "postgres" => (Some(Server::start(Kind::Postgres, &[])), 20),
        "redis" => (Some(Server::start(Kind::Redis, &[])), 20),
        "dynamodb" => (Some(Server::start(Kind::DynamoDb, &["--db-path", "table.db"])), 2),
        _ => bail!("there is no store {store:?}\n{USAGE}"),
    };
    let server = server.transpose().map_err(|problem| anyhow!(problem))?;
    let url = server
        .as_ref()
        .map_or_else(|| format!("sqlite:{}", folder.path().join("hub.db").display()), Server::url);
    let client = Client::new(outlast_any::open(&url).await?).patience(load::PATIENCE).lease(order::LEASE);

    let mut fleet = Fleet::start(&url, folder.path(), server, true)?;
    let load = tokio::spawn(Load::steady(client.clone(), starts_a_second, length));
    tokio::task::block_in_place(|| fleet.torment(length))?;
    eprintln!("The faults are over. Draining.");
    let orders = load.await??.drain().await?;

    let mut report = audit::audit(&client, &orders, &ledger::read(folder.path())?).await?;
    (report.kills, report.freezes, report.store_restarts) =
        (fleet.kills, fleet.freezes, fleet.store_restarts);
    println!("{}", json!(report));
    Ok(report.lost == 0 && report.duplicated == 0 && report.instances > 0)
}

async fn calm(url: &str, instances: u64) -> anyhow::Result<bool> {
    let folder = tempfile::tempdir()?;
    let client = Client::new(outlast_any::open(url).await?).patience(load::PATIENCE);
    let _fleet = Fleet::start(url, folder.path(), None, false)?;
    let orders = Load::at_once(client.clone(), instances).await?.drain().await?;
    let report = audit::audit(&client, &orders, &ledger::read(folder.path())?).await?;
    println!("{}", json!(report));
    Ok(report.lost == 0 && report.duplicated == 0 && report.repeated_unrecorded == 0)
}
