//! A store's server in a container.

use testcontainers::{
    GenericImage, ImageExt,
    core::{IntoContainerPort, WaitFor, client::docker_client_instance},
    runners::SyncRunner,
};

use super::{Kind, process::AtExit};

/// Gives `None` if no Docker engine answers.
pub(super) fn start(kind: Kind) -> Option<Result<String, String>> {
    if std::env::var_os("DOCKER_HOST").is_none() && !std::path::Path::new("/var/run/docker.sock").exists() {
        return None;
    }
    // On a thread of its own, because the caller may be inside a runtime and these calls block on another.
    let starting = std::thread::spawn(move || engine_answers().then(|| run(kind)));
    starting.join().unwrap_or_else(|_| Some(Err("starting a container panicked".to_owned())))
}

fn engine_answers() -> bool {
    let ping = async { docker_client_instance().await.ok()?.ping().await.ok() };
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .is_ok_and(|runtime| runtime.block_on(ping).is_some())
}

fn run(kind: Kind) -> Result<String, String> {
    let (image, tag, port, ready, command) = match kind {
        // The image first runs a server on a Unix socket only, to set the database up.
        Kind::Postgres => (
            "postgres",
            "17",
            5432,
            WaitFor::message_on_stderr("listening on IPv4"),
            "postgres -c max_connections=400",
        ),
        Kind::Redis => (
            "redis",
            "7",
            6379,
            WaitFor::message_on_stdout("Ready to accept connections"),
            "redis-server --appendonly yes --appendfsync always --aof-load-truncated no",
        ),
        Kind::DynamoDb => (
            "amazon/dynamodb-local",
            "latest",
            8000,
            WaitFor::message_on_stdout("Initializing DynamoDB Local"),
            "-jar DynamoDBLocal.jar -inMemory",
        ),
    };
    let request = GenericImage::new(image, tag)
        .with_exposed_port(port.tcp())
        .with_wait_for(ready)
        .with_wait_for(WaitFor::seconds(3));
    let problem = |error| format!("cannot start a container of {image}: {error}");
    let container = request
        .with_env_var("POSTGRES_HOST_AUTH_METHOD", "trust")
        .with_cmd(command.split(' '))
        .start()
        .map_err(problem)?;
    let host = container.get_host().map_err(problem)?.to_string();
    let url = kind.url(&host, container.get_host_port_ipv4(port).map_err(problem)?);
    std::mem::forget(AtExit::new(r#"docker rm --force --volumes "$1""#, container.id())?);
    std::mem::forget(container);
    Ok(url)
}
