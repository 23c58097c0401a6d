//! Makes connections, and keeps a bounded number of them for reuse.

use std::{future::poll_fn, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::AbortHandle};
use tokio_postgres::{AsyncMessage, Client, Config, Row, error::SqlState};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    call::Argument,
    error::{Failure, Result},
};

/// Longer than the functions' `lock_timeout`, so that a server that is alive gives up first, and says why.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(45);

pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(Failure::TimedOut(limit)))
}

pub(crate) struct Connection {
    pub(crate) client: Client,
    driver: AbortHandle,
    /// Whether a request was sent and its answer not read.
    pub(crate) is_busy: bool,
}

/// The driver says goodbye by itself, but only once every answer has come, and that may be never.
impl Drop for Connection {
    fn drop(&mut self) {
        if self.is_busy {
            self.driver.abort();
        }
    }
}

pub(crate) struct Pool {
    config: Config,
    tls: MakeRustlsConnect,
    idle: Mutex<Vec<Connection>>,
    slots: Semaphore,
}

impl Pool {
    pub(crate) fn new(config: Config, tls: MakeRustlsConnect, size: u16) -> Self {
        Self { config, tls, idle: Mutex::default(), slots: Semaphore::new(size.into()) }
    }

    /// A connection outside the pool. `hear` is given its notifications, and is dropped when it closes.
    pub(crate) async fn connect(&self, hear: impl Fn(&str) + Send + 'static) -> Result<Connection> {
        // The driver's own timeout covers neither TLS nor logging in.
        let hosts = self.config.get_hosts().len().clamp(1, 16) as u32;
        let limit =
            self.config.get_connect_timeout().map_or(REQUEST_TIMEOUT, |each| each.saturating_mul(hosts));
        let (client, mut socket) =
            within(limit, async { Ok(self.config.connect(self.tls.clone()).await?) }).await?;
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| socket.poll_message(cx)).await {
                if let AsyncMessage::Notification(notification) = message {
                    hear(notification.payload());
                }
            }
        });
        Ok(Connection { client, driver: driver.abort_handle(), is_busy: false })
    }

    pub(crate) fn keep(&self, connection: Connection) {
        self.idle.lock().push(connection);
    }

    /// Runs one statement as a transaction, in one round trip. It is unnamed, so a pooler can pass it on.
    /// If the caller gives up half-way, the connection is closed rather than handed on with work pending.
    pub(crate) async fn query(&self, sql: &str, arguments: &[Argument<'_>]) -> Result<Vec<Row>> {
        within(REQUEST_TIMEOUT, async {
            let _slot = self.slots.acquire().await;
            let mut connection = match self.take_idle() {
                Some(connection) => connection,
                None => self.connect(|_| ()).await?,
            };
            connection.is_busy = true;
            let rows = connection.client.query_typed(sql, arguments).await;
            connection.is_busy = false;
            match &rows {
                Ok(_) => self.keep(connection),
                // After a failover, all the connections lead to the old primary.
                Err(error) if error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => {
                    self.idle.lock().clear()
                }
                Err(_) => {}
            }
            Ok(rows?)
        })
        .await
    }

    /// The last one used, whose plans and caches are warm.
    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop()).find(|connection| !connection.client.is_closed())
    }
}
