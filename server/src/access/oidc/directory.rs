//! The provider's endpoints and keys, kept fresh with a bounded number of requests.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use openidconnect::{IssuerUrl, core::CoreProviderMetadata};
use outlast_core::Invalid;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::fetch::{Fetcher, causes, is_private};
use crate::access::{Stranger, site::web_url};

/// After this long they are fetched again, so that a withdrawn key stops counting.
const FRESH: Duration = Duration::from_secs(5 * 60);
/// They serve for this long while the provider does not answer.
const USABLE: Duration = Duration::from_secs(24 * 3600);
/// The least time between two fetches. Anyone can ask for one, by showing a token with an unknown key.
const PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Directory {
    issuer: IssuerUrl,
    pub(super) fetcher: Fetcher,
    known: parking_lot::Mutex<Option<(Arc<CoreProviderMetadata>, Instant)>>,
    /// It is locked during a fetch.
    last: Arc<Mutex<Option<Attempt>>>,
}

#[derive(Clone, Copy)]
struct Attempt {
    ended: Instant,
    has_succeeded: bool,
}

impl Directory {
    pub(super) fn new(issuer: &str) -> Result<Self, Invalid> {
        let bad = |problem: &str| Invalid::malformed("the OIDC issuer", problem);
        let url = web_url(issuer).filter(is_private);
        let url = url.ok_or_else(|| bad("must be an https URL with no query, or an http URL on loopback"))?;
        Ok(Self {
            issuer: IssuerUrl::new(issuer.to_owned()).map_err(|error| bad(&error.to_string()))?,
            fetcher: Fetcher::new(&url)
                .map_err(|error| bad(&format!("cannot be asked: {}", causes(&error))))?,
            known: parking_lot::Mutex::default(),
            last: Arc::default(),
        })
    }

    /// It waits for the provider only if nothing usable is known.
    pub(super) async fn current(self: &Arc<Self>) -> Result<Arc<CoreProviderMetadata>, Stranger> {
        let Some((metadata, since)) = self.usable() else { return self.refreshed().await };
        if since.elapsed() > FRESH
            && let Ok(last) = self.last.clone().try_lock_owned()
        {
            tokio::spawn(self.clone().fetch(last));
        }
        Ok(metadata)
    }

    /// What the provider says now, or said a moment ago.
    pub(super) async fn refreshed(self: &Arc<Self>) -> Result<Arc<CoreProviderMetadata>, Stranger> {
        let last = self.last.clone().lock_owned().await;
        // In a task, so that a caller who hangs up does not end the fetch that others wait for.
        let has_succeeded = tokio::spawn(self.clone().fetch(last)).await.unwrap_or(false);
        self.usable().filter(|_| has_succeeded).map(|known| known.0).ok_or(Stranger::Unverifiable)
    }

    fn usable(&self) -> Option<(Arc<CoreProviderMetadata>, Instant)> {
        self.known.lock().clone().filter(|(_, since)| since.elapsed() < USABLE)
    }

    async fn fetch(self: Arc<Self>, mut last: OwnedMutexGuard<Option<Attempt>>) -> bool {
        if let Some(recent) = last.filter(|last| last.ended.elapsed() < PAUSE) {
            return recent.has_succeeded;
        }
        let fetched = CoreProviderMetadata::discover_async(self.issuer.clone(), &self.fetcher).await;
        let has_succeeded = fetched.is_ok();
        match fetched {
            Ok(metadata) => *self.known.lock() = Some((Arc::new(metadata), Instant::now())),
            Err(error) => {
                let (issuer, error) = (self.issuer.as_str(), causes(&error));
                tracing::warn!(issuer, ?error, "cannot get the keys of the OIDC provider");
            }
        }
        *last = Some(Attempt { ended: Instant::now(), has_succeeded });
        has_succeeded
    }
}
