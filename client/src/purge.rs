//! Removing instances that have ended.

use futures_util::future::BoxFuture;
use outlast_core::{
    ExecutionId, InstanceId, Invalid,
    engine::{Command, Steered, steer},
};

use crate::{
    Client, Error, Verb,
    descent::{Descent, Visit},
};

/// A request to purge an instance, made by [`Client::purge`].
#[must_use = "nothing happens until it is awaited"]
#[derive(Debug)]
pub struct Purge {
    client: Client,
    id: Result<InstanceId, Invalid>,
    cascade: bool,
}

impl Client {
    /// Removes an instance that has ended, with all that it stored, and frees its id. It gives how many
    /// instances it removed, which for an unknown id is none. It fails with [`Error::Unsafe`] while a call that the
    /// instance left open has yet to finish.
    pub fn purge(&self, id: impl AsRef<str>) -> Purge {
        Purge { client: self.clone(), id: InstanceId::new(id), cascade: false }
    }

    async fn purge_one(&self, id: InstanceId, only: Option<ExecutionId>) -> Result<u64, Error> {
        match steer(&self.store, &id, only, &Command::Purge).await? {
            Steered::Refused(status) => Err(Error::NotEnded { id, status }),
            Steered::Unsafe(hazard) => Err(Error::Unsafe { id, hazard }),
            steered => Ok((steered == Steered::Done).into()),
        }
    }
}

impl Purge {
    /// Also purges all its descendants. If one of them has not ended, nothing is removed. If the call is cut
    /// short, call it again to finish.
    pub fn cascade(self) -> Self {
        Self { cascade: true, ..self }
    }

    async fn send(self) -> Result<u64, Error> {
        let (client, root) = (self.client, self.id?);
        let descent = if self.cascade { Descent::from(&client, &root).await? } else { None };
        let Some(mut checking) = descent else { return client.purge_one(root, None).await };
        let mut purging = checking.clone();
        while let Some(visit) = checking.next().await? {
            let Visit::Enter(id, record) = visit else { continue };
            if !record.status().is_ended() {
                return Err(Error::NotEnded { id, status: record.status() });
            }
            // Its last turn may have children still to start.
            if record.has_duty() {
                steer(&client.store, &id, Some(record.execution), &Command::Settle).await?;
            }
        }
        // Children before their parent, which is the only way to find them again.
        let mut purged = 0;
        while let Some(visit) = purging.next().await? {
            if let Visit::Leave(id, execution) = visit {
                purged += client.purge_one(id, Some(execution)).await?;
            }
        }
        Ok(purged)
    }
}

impl IntoFuture for Purge {
    type Output = Result<u64, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.client.clone().intercepted(Verb::Purge, self.id.clone().ok(), |_| self.send())
    }
}
