//! The client and its settings. Its calls are in the files named for them.

use std::{fmt, sync::Arc, time::Duration};

use outlast_core::{backend::Backend, engine::Store};

use crate::{gate::Gate, intercept::Interceptor};

/// Manages the instances of one hub. It is cheap to clone.
///
/// Calls with options return a request: chain the options, and await it.
#[derive(Clone)]
pub struct Client {
    pub(crate) store: Store,
    pub(crate) interceptors: Arc<[Interceptor]>,
    pub(crate) gate: Gate,
}

impl Client {
    /// A client of `store`.
    pub fn new(store: impl Backend) -> Self {
        let patience = Duration::from_secs(10);
        Self {
            store: Store::new(
                Arc::new(store),
                |pause| Box::pin(tokio::time::sleep(pause)),
                patience,
                Store::DEFAULT_LEASE,
            ),
            interceptors: Arc::default(),
            gate: Gate::new(),
        }
    }

    #[doc(hidden)]
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// How long a call keeps trying a store that is unavailable. The default is 10 seconds.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { store: self.store.patience(patience), ..self }
    }

    /// A call that takes several writes holds a lease meanwhile. If this process dies half way, a worker
    /// finishes the job after this long. The default is 15 seconds, and the least is 100 ms.
    #[must_use]
    pub fn lease(self, lease: Duration) -> Self {
        Self {
            store: self
                .store
                .with_lease(lease.clamp(Duration::from_millis(100), Duration::from_secs(86_400))),
            ..self
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
