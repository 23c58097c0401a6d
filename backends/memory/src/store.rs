//! The `Backend` implementation: each call is one step under one lock.

use outlast_core::{
    InstanceId,
    backend::{
        Backend, Census, Chunk, Claim, Claimed, Entry, Environment, Finding, Health, InboxQuery, ListQuery,
        Listed, Millis, QueueQuery, Queues, Recount, Renew, Renewal, Scan, Section, StoreError,
        StoredInstance, StoredTask, Wakeups, WriteLimits, Written, async_trait,
    },
};

use crate::{Memory, tables::Tables};

impl Memory {
    /// Reads the clock only once the lock is held, so that no lease is shortened by the wait.
    fn locked<T>(&self, step: impl FnOnce(&mut Tables, Millis) -> T) -> T {
        let mut tables = self.tables.lock();
        step(&mut tables, self.environment.now().as_millis())
    }
}

#[async_trait]
impl Backend for Memory {
    fn limits(&self) -> WriteLimits {
        WriteLimits::ROOMY
    }

    fn wakeups(&self) -> &Wakeups {
        &self.wakeups
    }

    fn environment(&self) -> &dyn Environment {
        &*self.environment
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        chunk.validate(self.limits())?;
        let written = self.locked(|tables, now| tables.write(&chunk, now))?;
        if matches!(written, Written::Applied { .. }) {
            self.wakeups.notify(chunk.topics());
        }
        Ok(written)
    }

    async fn instance(&self, id: &InstanceId) -> Result<Option<StoredInstance>, StoreError> {
        Ok(self.tables.lock().head(id).map(|head| head.read(id)))
    }

    async fn inbox(&self, query: InboxQuery) -> Result<Vec<Entry>, StoreError> {
        Ok(self.locked(|tables, now| tables.inbox(&query, now)))
    }

    async fn scan(&self, section: Section, scan: Scan) -> Result<Vec<Entry>, StoreError> {
        Ok(self.tables.lock().scan(section, &scan))
    }

    async fn tasks(&self, scan: Scan) -> Result<Vec<StoredTask>, StoreError> {
        Ok(self.tables.lock().tasks(&scan))
    }

    async fn list(&self, query: ListQuery) -> Result<Listed, StoreError> {
        Ok(self.tables.lock().list(&query))
    }

    async fn queues(&self, query: QueueQuery) -> Result<Queues, StoreError> {
        Ok(self.locked(|tables, now| Queues::new(now, tables.queues.first_due(&query))))
    }

    async fn claim(&self, claim: Claim) -> Result<Claimed, StoreError> {
        Ok(self.locked(|tables, now| tables.claim(&claim, now)))
    }

    async fn renew(&self, renew: Renew) -> Result<Vec<Renewal>, StoreError> {
        Ok(self.locked(|tables, now| tables.renew(&renew, now)))
    }

    async fn census(&self) -> Result<Census, StoreError> {
        Ok(self.locked(|tables, now| tables.census(now)))
    }

    async fn findings(&self) -> Result<Vec<Finding>, StoreError> {
        Ok(vec![Finding::new(Health::Warning, "durability", "none: the hub ends with its process")])
    }

    async fn recount(&self, recount: Recount) -> Result<bool, StoreError> {
        self.tables.lock().recount(&recount);
        Ok(true)
    }
}
