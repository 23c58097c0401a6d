//! The options for opening a hub.

use std::{fmt, sync::Arc, time::Duration};

use outlast_core::backend::{Hub, StoreError, Wakeups};

use crate::{Redis, hints, link::Link, migrate::migrate, settings::warn_of_risks, url::Url};

/// Hints cross processes, so polling only has to cover those that are lost.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// How to open a hub on Redis. [`Redis::builder`] makes one.
#[derive(Clone)]
#[must_use]
pub struct Builder {
    url: String,
    hub: Hub,
}

impl Builder {
    pub(crate) fn new(url: &str) -> Self {
        Self { url: url.to_owned(), hub: Hub::default() }
    }

    /// Chooses the hub. The default is `default`.
    pub fn hub(self, hub: Hub) -> Self {
        Self { hub, ..self }
    }

    /// Connects, creates the hub if it is new, and warns through `tracing` of settings that can lose data.
    ///
    /// It fails if the URL is malformed, the server is down or refuses the password, or the hub has a newer
    /// format. Call it on a Tokio runtime that lasts as long as the store is used.
    pub async fn open(self) -> Result<Redis, StoreError> {
        let url = Url::parse(&self.url)?;
        let database = url.database;
        let link = Arc::new(Link::new(url, self.hub)?);
        migrate(&link).await?;
        warn_of_risks(&link).await;
        let wakeups = Wakeups::new(POLL_INTERVAL);
        let relay = hints::relay(&link, &wakeups, database).await;
        Ok(Redis::new(link, wakeups, relay))
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("hub", &self.hub).finish_non_exhaustive()
    }
}
