//! Runs a command on a new, empty store that syncs every write, and removes the store afterwards.

use std::process::{Command, ExitCode};

use anyhow::{Context, anyhow, bail};
use outlast_conformance::servers::{Kind, Server};

const USAGE: &str = "usage: outlast-scratch <sqlite|postgres|redis|dynamodb> <command>...

An argument `{}` stands for the store's URL.";

fn main() -> ExitCode {
    run(&std::env::args().skip(1).collect::<Vec<_>>()).unwrap_or_else(|error| {
        eprintln!("outlast-scratch: {error:#}");
        ExitCode::from(2)
    })
}

fn run(arguments: &[String]) -> anyhow::Result<ExitCode> {
    let [store, program, arguments @ ..] = arguments else {
        bail!("expected a store and a command\n{USAGE}")
    };
    let kind = match store.as_str() {
        "sqlite" => None,
        "postgres" => Some(Kind::Postgres),
        "redis" => Some(Kind::Redis),
        "dynamodb" => Some(Kind::DynamoDb),
        _ => bail!("there is no store {store:?}\n{USAGE}"),
    };
    let folder = tempfile::tempdir()?;
    let server = kind.map(|kind| Server::start(kind, &[])).transpose().map_err(|problem| anyhow!(problem))?;
    let file = || format!("sqlite:{}", folder.path().join("hub.db").display());
    let url = server.as_ref().map_or_else(file, Server::url);

    let mut command = Command::new(program);
    command.args(arguments.iter().map(|argument| if argument == "{}" { &url } else { argument }));
    // The emulator is on loopback, and nothing may look for real credentials.
    command.env("AWS_EC2_METADATA_DISABLED", "true").env("AWS_REGION", "us-east-1");
    command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
    let status = command.status().with_context(|| format!("cannot run {program}"))?;
    Ok(status.code().and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from))
}
