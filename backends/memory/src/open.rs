//! Making a store.

use std::{fmt, sync::Arc, time::Duration};

use outlast_core::backend::{Environment, SystemEnvironment, Wakeups};
use parking_lot::Mutex;

use crate::tables::Tables;

/// No hint is lost within one process, so polling is only a backstop.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// One hub, kept in memory. Clones share it, and it is gone when the last of them is dropped.
#[derive(Clone)]
pub struct Memory {
    pub(crate) tables: Arc<Mutex<Tables>>,
    pub(crate) wakeups: Wakeups,
    pub(crate) environment: Arc<dyn Environment>,
}

impl Memory {
    /// An empty store on the system's clock.
    pub fn new() -> Self {
        Self::with_environment(SystemEnvironment)
    }

    /// An empty store on the clock of `environment`. Its clients and workers take their time and their
    /// randomness from `environment` too.
    pub fn with_environment(environment: impl Environment) -> Self {
        Self {
            tables: Arc::default(),
            wakeups: Wakeups::new(POLL_INTERVAL),
            environment: Arc::new(environment),
        }
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory").finish_non_exhaustive()
    }
}
