//! `outlast`, the command line of the Outlast durable-execution engine.

mod serve;

use std::process::ExitCode;

use clap::Parser;

/// Durable execution on a database that you already run.
#[derive(Parser)]
#[command(name = "outlast", version)]
enum Command {
    /// Runs the gRPC sidecar, for the SDKs of Durable Task and Dapr
    Serve(serve::Serve),
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve(serve) => serve.run().await,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
