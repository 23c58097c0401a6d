//! Keeps a client from changing a hub that a move has closed.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use outlast_core::{
    backend::StoreError,
    engine::{Store, moving},
};

use crate::{Error, Verb};

/// How long a client trusts that the hub is open. A move waits at least this long before it copies anything.
pub(crate) const TRUST: Duration = Duration::from_secs(1);

/// When the hub was last seen open, in milliseconds. A client's clones share it.
#[derive(Clone)]
pub(crate) struct Gate(Arc<AtomicI64>);

impl Gate {
    pub(crate) fn new() -> Self {
        Self(Arc::new(i64::MIN.into()))
    }

    pub(crate) async fn admit(&self, store: &Store, verb: Verb) -> Result<(), Error> {
        if only_reads(verb) {
            return Ok(());
        }
        let now = store.now().as_millis();
        if Duration::from_millis(now.abs_diff(self.0.load(Relaxed))) >= TRUST {
            if let Some(reason) = moving::closure(store).await? {
                return Err(StoreError::Rejected(reason.to_owned()).into());
            }
            self.0.store(now, Relaxed);
        }
        Ok(())
    }
}

fn only_reads(verb: Verb) -> bool {
    use Verb::*;
    matches!(
        verb,
        Get | Wait
            | Result
            | History
            | List
            | GetSchedule
            | ListSchedules
            | GetEntity
            | ListEntities
            | Counts
    )
}
