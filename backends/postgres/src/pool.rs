//! Makes connections, and keeps a bounded number of them for reuse.

use std::{
    future::poll_fn,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::AbortHandle};
use tokio_postgres::{AsyncMessage, Client, Config, Row, Statement, error::SqlState};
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
    /// The call of `write`, once it is prepared.
    write: Option<Statement>,
    /// Whether a request was sent and its answer not read.
    pub(crate) is_busy: bool,
}

impl Connection {
    async fn write(
        &mut self,
        sql: &str,
        arguments: &[Argument<'_>],
    ) -> Result<Vec<Row>, tokio_postgres::Error> {
        let statement = match &mut self.write {
            Some(statement) => statement,
            unprepared => {
                let types: Vec<_> = arguments.iter().map(|(_, of)| of.clone()).collect();
                unprepared.insert(self.client.prepare_typed(sql, &types).await?)
            }
        };
        let values: Vec<_> = arguments.iter().map(|(value, _)| *value).collect();
        self.client.query(&*statement, &values).await
    }
}

/// Whether a statement's name was unknown, taken, or that of another statement. Nothing has run then.
fn reveals_pooler(error: &tokio_postgres::Error) -> bool {
    let signs =
        [SqlState::INVALID_SQL_STATEMENT_NAME, SqlState::DUPLICATE_PSTATEMENT, SqlState::PROTOCOL_VIOLATION];
    error.code().is_some_and(|code| signs.contains(code))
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
    /// Whether a pooler is known to stand in between, so that a prepared statement may not be found again.
    has_pooler: AtomicBool,
}

impl Pool {
    pub(crate) fn new(config: Config, tls: MakeRustlsConnect, size: u16, has_pooler: bool) -> Self {
        let (slots, has_pooler) = (Semaphore::new(size.into()), has_pooler.into());
        Self { config, tls, idle: Mutex::default(), slots, has_pooler }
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
        Ok(Connection { client, driver: driver.abort_handle(), write: None, is_busy: false })
    }

    pub(crate) fn keep(&self, connection: Connection) {
        self.idle.lock().push(connection);
    }

    /// Runs one statement as a transaction, in one round trip. It is unnamed, so a pooler can pass it on.
    pub(crate) async fn query(&self, sql: &str, arguments: &[Argument<'_>]) -> Result<Vec<Row>> {
        self.run(sql, arguments, false).await
    }

    /// Like [`query`](Self::query), for the call of `write`, whose many parameters are slow to parse.
    ///
    /// It alone is prepared. Behind a pooler its name can lead to another client's statement, and only another
    /// call of `write` would take these parameters.
    pub(crate) async fn write(&self, sql: &str, arguments: &[Argument<'_>]) -> Result<Vec<Row>> {
        self.run(sql, arguments, !self.has_pooler.load(Relaxed)).await
    }

    /// If the caller gives up half-way, the connection is closed rather than handed on with work pending.
    async fn run(&self, sql: &str, arguments: &[Argument<'_>], prepared: bool) -> Result<Vec<Row>> {
        within(REQUEST_TIMEOUT, async {
            let _slot = self.slots.acquire().await;
            let mut connection = match self.take_idle() {
                Some(connection) => connection,
                None => self.connect(|_| ()).await?,
            };
            connection.is_busy = true;
            let attempt = if prepared { Some(connection.write(sql, arguments).await) } else { None };
            let rows = match attempt {
                Some(Err(error)) if reveals_pooler(&error) => {
                    self.has_pooler.store(true, Relaxed);
                    connection.client.query_typed(sql, arguments).await
                }
                Some(rows) => rows,
                None => connection.client.query_typed(sql, arguments).await,
            };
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
