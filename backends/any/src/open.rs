//! Chooses the backend that a URL names.

use std::{fmt, sync::Arc};

use outlast_core::backend::{self, Backend, StoreError};

use crate::url::{Store, Url};

/// A backend chosen at run time. Clones share its connections.
#[derive(Clone)]
pub struct AnyBackend {
    store: Store,
    inner: Arc<dyn Backend>,
}

/// Opens the store that `url` names. Each `memory:` is a new, empty store.
///
/// It fails promptly, and without showing a password, if the URL is mistyped, its store is not compiled in,
/// or the store is down or refuses the login.
#[allow(
    unreachable_patterns,
    unreachable_code,
    unused_variables,
    reason = "the features decide which are used"
)]
pub async fn open(url: impl AsRef<str>) -> Result<AnyBackend, StoreError> {
    let Url { store, hub, address } = Url::parse(url.as_ref())?;
    let inner: Arc<dyn Backend> = match store {
        #[cfg(feature = "memory")]
        Store::Memory => Arc::new(outlast_memory::Memory::new()),
        #[cfg(feature = "sqlite")]
        Store::Sqlite => Arc::new(outlast_sqlite::Sqlite::builder(&address).hub(hub).open().await?),
        #[cfg(feature = "postgres")]
        Store::Postgres => Arc::new(outlast_postgres::Postgres::builder(&address).hub(hub).open().await?),
        #[cfg(feature = "redis")]
        Store::Redis => Arc::new(outlast_redis::Redis::builder(&address).hub(hub).open().await?),
        #[cfg(feature = "dynamodb")]
        Store::DynamoDb => Arc::new(outlast_dynamodb::DynamoDb::builder(&address).hub(hub).open().await?),
        #[cfg(feature = "remote")]
        Store::Remote => Arc::new(outlast_remote::Remote::open(&address).await?),
        _ => {
            let feature = store.feature();
            let problem =
                format!("{feature} is not compiled in: turn on the feature `{feature}` of outlast-any");
            return Err(StoreError::Rejected(problem));
        }
    };
    Ok(AnyBackend { store, inner })
}

impl backend::Layer for AnyBackend {
    fn inner(&self) -> &dyn Backend {
        &*self.inner
    }
}

impl fmt::Debug for AnyBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AnyBackend").field(&self.store).finish()
    }
}
