//! Brings the schema up to date, and finds the hub's number.

use outlast_core::backend::Hub;
use tokio_postgres::Client;

use crate::{
    call::one,
    error::{Failure, Result},
};

/// A schema's version is the number of these that it has had. Released ones never change.
const MIGRATIONS: [&str; 1] = [include_str!("sql/schema_1.sql")];
pub(crate) const LATEST: i32 = MIGRATIONS.len() as i32;
/// These are installed after any migration, so a change to one needs a new version.
const FUNCTIONS: [&str; 7] = [
    include_str!("sql/schedule.sql"),
    include_str!("sql/lock.sql"),
    include_str!("sql/write.sql"),
    include_str!("sql/queue.sql"),
    include_str!("sql/read.sql"),
    include_str!("sql/list.sql"),
    include_str!("sql/plans.sql"),
];

/// Migrates the database and returns the hub's number. With nothing to migrate, it needs no right to create
/// anything. After an error, a transaction may be left open on `client`.
pub(crate) async fn migrate(client: &Client, hub: &Hub) -> Result<i32> {
    if version(client).await? < LATEST {
        client.batch_execute(include_str!("sql/begin_migration.sql")).await?;
        // Another process may have got there first.
        let found = version(client).await?;
        for (version, migration) in (1..=LATEST).zip(MIGRATIONS).filter(|(version, _)| *version > found) {
            client.batch_execute(migration).await?;
            client.query_typed("INSERT INTO outlast.versions VALUES ($1)", &[one(&version)]).await?;
        }
        if found < LATEST {
            client.batch_execute(&FUNCTIONS.concat()).await?;
        }
        client.batch_execute("COMMIT").await?;
    }
    // This refuses an isolation level that writes would.
    client.batch_execute("SELECT outlast.begin_write()").await?;
    let (find, name) = ("SELECT hub FROM outlast.hubs WHERE name = $1", hub.as_str());
    if let Some(row) = client.query_typed_opt(find, &[one(&name)]).await? {
        return Ok(row.try_get(0)?);
    }
    // Synced, so that a crash cannot give a number that is in use to another hub.
    let add = "INSERT INTO outlast.hubs (name) SELECT $1 FROM outlast.begin_write() ON CONFLICT DO NOTHING";
    client.query_typed(add, &[one(&name)]).await?;
    Ok(client.query_typed_one(find, &[one(&name)]).await?.try_get(0)?)
}

async fn version(client: &Client) -> Result<i32> {
    let exists = "SELECT FROM pg_tables WHERE schemaname = 'outlast' AND tablename = 'versions'";
    if client.query_typed(exists, &[]).await?.is_empty() {
        return Ok(0);
    }
    let latest = "SELECT coalesce(max(version), 0) FROM outlast.versions";
    let version = client.query_typed_one(latest, &[]).await?.try_get(0)?;
    if version > LATEST {
        return Err(Failure::Unusable(format!(
            "it has the newer schema version {version}, and outlast-postgres {} knows versions up to \
             {LATEST}; upgrade Outlast",
            env!("CARGO_PKG_VERSION")
        )));
    }
    Ok(version)
}
