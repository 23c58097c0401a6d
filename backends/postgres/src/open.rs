//! The options, and connecting with them.

use std::{fmt, sync::Arc, time::Duration};

use outlast_core::backend::{Hub, StoreError, Wakeups};
use tokio_postgres::Client;

use crate::{
    Postgres,
    call::Db,
    error::{Failure, Result},
    hints::Relay,
    migrate::migrate,
    pool::{Pool, REQUEST_TIMEOUT, within},
    url::Url,
};

const OLDEST_SERVER: i32 = 130_000;
const POLL_BEHIND_HINTS: Duration = Duration::from_secs(1);
const POLL_WITHOUT_HINTS: Duration = Duration::from_millis(100);

/// The options for opening a [`Postgres`] store.
#[derive(Clone)]
#[must_use]
pub struct Builder {
    url: String,
    hub: Hub,
    pool_size: u16,
}

impl Builder {
    pub(crate) fn new(url: &str) -> Self {
        Self { url: url.to_owned(), hub: Hub::default(), pool_size: 8 }
    }

    /// The hub to serve, in place of `default`. One database can hold many.
    pub fn hub(mut self, hub: Hub) -> Self {
        self.hub = hub;
        self
    }

    /// The most connections for requests, in place of 8. They are made as needed. One more listens for
    /// wake-ups.
    pub fn pool_size(mut self, connections: u16) -> Self {
        self.pool_size = connections;
        self
    }

    /// Connects, and creates or migrates the schema if need be. The store is ready when this returns. Its
    /// background tasks run on the Tokio runtime that this is called on.
    ///
    /// # Errors
    ///
    /// [`StoreError::Unavailable`] if the server does not answer. [`StoreError::Rejected`] if the URL, the
    /// password or the server's certificate is wrong, the database is unfit, or a newer Outlast has migrated it.
    pub async fn open(self) -> Result<Postgres, StoreError> {
        if self.pool_size == 0 {
            return Err(StoreError::Rejected("Postgres: pool_size must be at least 1".to_owned()));
        }
        let unusable = |problem| StoreError::Rejected(format!("the Postgres URL cannot be used: {problem}"));
        let url = Url::parse(&self.url).map_err(unusable)?;
        let place = url.place();
        let pool =
            Pool::new(url.config, url.tls.connector().map_err(unusable)?, self.pool_size, url.has_pooler);
        let hub = self.prepare(&pool, &place).await.map_err(|failure| failure.at(&place))?;
        let wakeups = Wakeups::new(if url.has_pooler { POLL_WITHOUT_HINTS } else { POLL_BEHIND_HINTS });
        let db = Arc::new(Db { pool, hub, place, wakeups });
        let relay = db.report(Relay::start(&db, &self.hub, !url.has_pooler).await)?;
        Ok(Postgres::new(db, self.hub, relay))
    }

    /// Checks and migrates the database, and returns the hub's number.
    async fn prepare(&self, pool: &Pool, place: &str) -> Result<i32> {
        let mut connection = pool.connect(|_| ()).await?;
        connection.is_busy = true;
        let hub = within(REQUEST_TIMEOUT, async {
            check_settings(&connection.client, place).await?;
            migrate(&connection.client, &self.hub).await
        })
        .await?;
        connection.is_busy = false;
        pool.keep(connection);
        Ok(hub)
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("hub", &self.hub)
            .field("pool_size", &self.pool_size)
            .finish_non_exhaustive()
    }
}

async fn check_settings(client: &Client, place: &str) -> Result<()> {
    let sql = "SELECT current_setting('server_version_num')::integer, current_setting('server_encoding'), \
               current_setting('fsync')::boolean, current_setting('full_page_writes')::boolean";
    let settings = client.query_typed_one(sql, &[]).await?;
    let (version, encoding): (i32, &str) = (settings.try_get(0)?, settings.try_get(1)?);
    if version < OLDEST_SERVER {
        let (found, needed) = (version / 10_000, OLDEST_SERVER / 10_000);
        return Err(Failure::Unusable(format!("it is version {found}, and {needed} or later is needed")));
    }
    // Ids and routes may hold any character, and must sort by their UTF-8 bytes.
    if !matches!(encoding, "UTF8" | "SQL_ASCII") {
        return Err(Failure::Unusable(format!("the database's encoding is {encoding}, and UTF8 is needed")));
    }
    for (column, setting) in [(2, "fsync"), (3, "full_page_writes")] {
        if !settings.try_get::<_, bool>(column)? {
            tracing::warn!(
                "Postgres at {place} has {setting}=off, so a power cut can lose acknowledged writes"
            );
        }
    }
    Ok(())
}
