//! A store's own limit: synced commits through its driver, one after another, with no engine in between.
#![cfg_attr(not(any(feature = "postgres", feature = "redis", feature = "sqlite")), allow(unused))]

use std::time::Instant;

use anyhow::bail;
use serde_json::{Value, json};

use crate::driver::Driver;

/// About the size of a short instance's record.
const ROW: [u8; 256] = [b'x'; 256];
const BATCH: i32 = 100;

pub(crate) async fn commits(driver: Driver, n: u64) -> anyhow::Result<Value> {
    driver.stop_worker().await;
    let address = driver.url.split_once('?').map_or(&*driver.url, |(address, _)| address);
    match address.split_once(':') {
        #[cfg(feature = "sqlite")]
        Some(("sqlite", path)) => sqlite(path.trim_start_matches("//"), n).await,
        #[cfg(feature = "postgres")]
        Some(("postgres" | "postgresql", _)) => postgres(address, n).await,
        #[cfg(feature = "redis")]
        Some(("redis", _)) => redis(address, n).await,
        _ => bail!("`commits` runs on sqlite:, postgres:// and redis:// only"),
    }
}

/// `commit` adds that many rows.
async fn measure(n: u64, mut commit: impl AsyncFnMut(i32) -> anyhow::Result<()>) -> anyhow::Result<Value> {
    let mut per_s = Vec::new();
    for rows in [1, BATCH] {
        let began = Instant::now();
        for _ in 0..n {
            commit(rows).await?;
        }
        per_s.push(n as f64 * f64::from(rows) / began.elapsed().as_secs_f64());
    }
    Ok(json!({ "alone_per_s": per_s[0], "batched_rows_per_s": per_s[1] }))
}

/// In a file of its own, on the hub's disk.
#[cfg(feature = "sqlite")]
async fn sqlite(path: &str, n: u64) -> anyhow::Result<Value> {
    let folder = tempfile::tempdir_in(std::path::absolute(path)?.with_file_name(""))?;
    let connection = rusqlite::Connection::open(folder.path().join("commits.db"))?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; CREATE TABLE t (body BLOB)",
    )?;
    let mut begin = connection.prepare("BEGIN IMMEDIATE")?;
    let mut insert = connection.prepare("INSERT INTO t VALUES (?1)")?;
    let mut end = connection.prepare("COMMIT")?;
    let mut commit = async |rows| {
        begin.execute([])?;
        (0..rows).try_for_each(|_| insert.execute([&ROW[..]]).map(drop))?;
        Ok(end.execute([]).map(drop)?)
    };
    // A log that still grows syncs more slowly than one that is being reused.
    commit(200 * BATCH).await?;
    measure(n, commit).await
}

#[cfg(feature = "postgres")]
async fn postgres(url: &str, n: u64) -> anyhow::Result<Value> {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
    let table = format!("outlast.bench_commits_{}", std::process::id());
    // On one task with its connection, so that no commit waits for another thread to wake.
    let work = async {
        let create = "(id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, body bytea)";
        client.batch_execute(&format!("SET synchronous_commit = on; CREATE TABLE {table} {create}")).await?;
        let insert = format!("INSERT INTO {table} (body) SELECT $1 FROM generate_series(1, $2)");
        let insert = client.prepare(&insert).await?;
        let commit = async |rows| Ok(client.execute(&insert, &[&&ROW[..], &rows]).await.map(drop)?);
        let report = measure(n, commit).await;
        client.batch_execute(&format!("DROP TABLE {table}")).await?;
        report
    };
    tokio::select! {
        report = work => report,
        ended = connection => bail!("Postgres closed the connection: {ended:?}"),
    }
}

#[cfg(feature = "redis")]
async fn redis(url: &str, n: u64) -> anyhow::Result<Value> {
    let mut connection = redis::Client::open(url)?.get_connection()?;
    let (key, mut fields) = (format!("outlast-bench:commits:{}", std::process::id()), 0_u64..);
    let commit = async |rows| {
        let mut command = redis::cmd("HSET");
        command.arg(&key);
        fields.by_ref().take(rows as usize).for_each(|field| _ = command.arg(field).arg(&ROW[..]));
        Ok(command.exec(&mut connection)?)
    };
    let report = measure(n, commit).await;
    redis::cmd("DEL").arg(&key).exec(&mut connection)?;
    report
}
