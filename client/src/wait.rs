//! Waiting for an instance to start or to end.

use std::time::Duration;

use futures_util::future::BoxFuture;
use outlast_core::{
    HistoryEvent, InstanceId, Invalid, Payload, Status,
    backend::Topic,
    engine::{Fault, Record},
};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::{Client, Error, Handle, Instance, Verb};

/// A wait for an instance, made by [`Client::wait`].
#[must_use = "nothing happens until it is awaited"]
#[derive(Debug)]
pub struct Wait {
    client: Client,
    id: Result<InstanceId, Invalid>,
    until_started: bool,
    timeout: Option<Duration>,
}

/// A wait for an instance's result, made by [`Handle::result`].
#[must_use = "nothing happens until it is awaited"]
#[derive(Debug)]
pub struct Output<O> {
    handle: Handle<O>,
    timeout: Option<Duration>,
}

impl Client {
    /// Waits until an instance has ended, in any way, and reads it. A stalled instance has not ended.
    pub fn wait(&self, id: impl AsRef<str>) -> Wait {
        Wait { client: self.clone(), id: InstanceId::new(id), until_started: false, timeout: None }
    }

    async fn watch(
        &self,
        id: &InstanceId,
        limit: Option<Duration>,
        is_enough: impl Fn(&Record) -> bool,
    ) -> Result<Record, Error> {
        let wakeups = self.store.backend().wakeups();
        let mut hints = wakeups.subscribe(Topic::status(id));
        let look = || async {
            let record = self.record(id).await?.ok_or_else(|| Error::NotFound { id: id.clone() })?;
            Ok::<_, Error>(is_enough(&record).then_some(record))
        };
        // The first look is not cut short, so that a timeout of zero still finds what has already happened.
        let began = tokio::time::Instant::now();
        if let Some(record) = look().await? {
            return Ok(record);
        }
        let watching = async {
            loop {
                let _ = timeout(wakeups.poll_interval(), hints.hinted()).await;
                if let Some(record) = look().await? {
                    return Ok(record);
                }
            }
        };
        let Some(waited) = limit else { return watching.await };
        let left = waited.saturating_sub(began.elapsed());
        timeout(left, watching).await.unwrap_or_else(|_| Err(Error::Timeout { id: id.clone(), waited }))
    }
}

impl Wait {
    /// Waits only until the instance has had its first turn, has stalled or has ended.
    pub fn until_started(self) -> Self {
        Self { until_started: true, ..self }
    }

    /// Gives up with [`Error::Timeout`] after this long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    async fn send(self) -> Result<Instance, Error> {
        let (id, until_started) = (self.id?, self.until_started);
        let has_started = |record: &Record| !record.is_unstarted() || record.status() == Status::Stalled;
        let is_enough =
            |record: &Record| record.status().is_ended() || (until_started && has_started(record));
        let record = self.client.watch(&id, self.timeout, is_enough).await?;
        match self.client.load(&id, record).await {
            Err(Fault::Unreadable(_)) => self.client.read(&id).await?.ok_or(Error::NotFound { id }),
            loaded => Ok(loaded?),
        }
    }
}

impl IntoFuture for Wait {
    type Output = Result<Instance, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.client.clone().intercepted(Verb::Wait, self.id.clone().ok(), |_| self.send())
    }
}

impl<O> Handle<O> {
    /// Waits until the instance has ended, and gives what it returned. If it did not complete, the error is
    /// [`Error::Failed`], [`Error::Cancelled`] or [`Error::Terminated`].
    pub fn result(&self) -> Output<O> {
        Output { handle: self.clone(), timeout: None }
    }
}

impl<O> Output<O> {
    /// Gives up with [`Error::Timeout`] after this long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}

impl<O> Output<O> {
    async fn send(self) -> Result<Payload, Error> {
        let Handle { client, id, execution, .. } = self.handle;
        let is_replaced = |record: &Record| record.log.events > 0 && !record.execution.same_start(execution);
        let record = client
            .watch(&id, self.timeout, |record| record.status().is_ended() || is_replaced(record))
            .await?;
        let last = if is_replaced(&record) {
            record.ending_of_predecessor(&client.store, &id, execution).await
        } else {
            client.event(&id, &record, record.last_event()).await
        };
        match last {
            Ok(Some(HistoryEvent::Completed { output, .. })) => Ok(output),
            Ok(Some(_)) if record.status() == Status::Cancelled => Err(Error::Cancelled { id }),
            Ok(Some(HistoryEvent::Failed { failure, .. } | HistoryEvent::Aborted { failure, .. })) => {
                Err(Error::Failed { id, failure })
            }
            Ok(Some(HistoryEvent::Terminated { output, .. })) => Err(Error::Terminated { id, output }),
            Ok(_) => Err(Error::Terminated { id, output: Payload::default() }),
            Err(Fault::Unreadable(_)) if client.record(&id).await?.is_none_or(|now| is_replaced(&now)) => {
                Err(Error::NotFound { id })
            }
            Err(fault) => Err(fault.into()),
        }
    }
}

impl<O: DeserializeOwned + 'static> IntoFuture for Output<O> {
    type Output = Result<O, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let (client, id) = (self.handle.client.clone(), self.handle.id.clone());
        let waiting = client.intercepted(Verb::Result, Some(id.clone()), |_| self.send());
        Box::pin(async move { Ok(waiting.await?.decode_as(format_args!("the result of instance {id:?}"))?) })
    }
}
