//! The trait: the lock, the clock and the hints.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use outlast_core::{
    InstanceId, Timestamp,
    backend::{
        Backend, Chunk, Claim, Claimed, Entry, InboxQuery, ListQuery, Listed, Millis, QueueQuery, Queues,
        Renew, Renewal, Scan, Section, StoreError, StoredInstance, StoredTask, Wakeups, WriteLimits, Written,
        async_trait,
    },
};

use crate::tables::Tables;

/// One hub, empty at first. A clone is another connection to the same data.
#[derive(Clone)]
pub struct OwnStore {
    tables: Arc<Mutex<Tables>>,
    wakeups: Wakeups,
}

impl Default for OwnStore {
    fn default() -> Self {
        // Clones share their hints, so none is lost and polling can be slow.
        Self { tables: Arc::default(), wakeups: Wakeups::new(Duration::from_secs(1)) }
    }
}

impl OwnStore {
    /// Runs `work` alone, with the time as it is once the lock is held. Nothing in it awaits, so a
    /// dropped future never leaves half a write.
    fn transact<T>(&self, work: impl FnOnce(&mut Tables, Millis) -> T) -> Result<T, StoreError> {
        let damaged = |_| StoreError::Rejected("own-store: a panic may have left half a write".into());
        let mut tables = self.tables.lock().map_err(damaged)?;
        Ok(work(&mut tables, Timestamp::now().as_millis()))
    }
}

#[async_trait]
impl Backend for OwnStore {
    fn limits(&self) -> WriteLimits {
        WriteLimits::ROOMY
    }

    fn wakeups(&self) -> &Wakeups {
        &self.wakeups
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        chunk.validate(self.limits())?;
        let written = self.transact(|tables, now| tables.write(&chunk, now))?;
        if let Written::Applied { .. } = written {
            self.wakeups.notify(chunk.topics());
        }
        Ok(written)
    }

    async fn instance(&self, id: &InstanceId) -> Result<Option<StoredInstance>, StoreError> {
        self.transact(|tables, _| tables.head(id))
    }

    async fn inbox(&self, query: InboxQuery) -> Result<Vec<Entry>, StoreError> {
        self.transact(|tables, now| tables.inbox(&query, now))
    }

    async fn scan(&self, section: Section, scan: Scan) -> Result<Vec<Entry>, StoreError> {
        self.transact(|tables, _| tables.scan(section, &scan))
    }

    async fn tasks(&self, scan: Scan) -> Result<Vec<StoredTask>, StoreError> {
        self.transact(|tables, _| tables.tasks(&scan))
    }

    async fn list(&self, query: ListQuery) -> Result<Listed, StoreError> {
        self.transact(|tables, _| tables.list(&query))
    }

    async fn queues(&self, _: QueueQuery) -> Result<Queues, StoreError> {
        // A store may report queues that were not asked for.
        self.transact(|tables, now| tables.queues(now))
    }

    async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
        self.transact(|tables, now| tables.claim(&claim, now))
    }

    async fn renew(&self, renew: Renew) -> Result<Vec<Renewal>, StoreError> {
        self.transact(|tables, now| tables.renew(&renew, now))
    }
}
