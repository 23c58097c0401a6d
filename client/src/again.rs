//! Running an instance again: from its failed step, from its start, or from a chosen step.

use futures_util::future::BoxFuture;
use outlast_core::{
    InstanceId, Invalid,
    engine::{Command, NewInstance, Position, Record},
};

use crate::{Client, Error, IfExists, Verb, intercept::Headers};

/// A request to run an instance again, made by [`Client::restart`] or [`Client::rerun`]. It gives the id of
/// the instance that it starts.
#[must_use = "nothing happens until it is awaited"]
#[derive(Debug)]
pub struct Restart {
    client: Client,
    id: Result<InstanceId, Invalid>,
    new_id: Result<InstanceId, Invalid>,
    from_step: Option<u32>,
}

impl Client {
    /// Takes a failed instance back to the step that failed, and lets it go on from there. Call it once the
    /// cause is mended.
    ///
    /// That step runs again with all its attempts, as does any other that had no outcome. A child that failed
    /// is rewound too. Steps that had finished keep their results, and events are kept. Steps that the code
    /// began only *after* the failure, such as compensations, are forgotten, and their effects are not undone.
    pub async fn rewind(&self, id: impl AsRef<str>) -> Result<(), Error> {
        let (client, id) = (self.clone(), InstanceId::new(id));
        let rewinding = self.clone().intercepted(Verb::Rewind, id.clone().ok(), |_| async move {
            client.command(id?, &Command::Rewind).await.map_err(|error| match error {
                Error::Ended { id, status } => Error::NotFailed { id, status },
                other => other,
            })
        });
        rewinding.await
    }

    /// Starts an instance afresh, with the version, input, tags and options that its current execution began
    /// with. It takes the place of the old one, which must have ended, unless it is given another id.
    pub fn restart(&self, id: impl AsRef<str>) -> Restart {
        let id = InstanceId::new(id);
        Restart { client: self.clone(), id: id.clone(), new_id: id, from_step: None }
    }

    /// Starts a new instance that has this one's history up to the activity, child or timer whose number is
    /// `step`, and runs on from there. Steps that had no outcome at that point run again too. The original is
    /// left as it is, and need not have ended.
    pub fn rerun(&self, id: impl AsRef<str>, step: u32) -> Restart {
        Restart {
            client: self.clone(),
            id: InstanceId::new(id),
            new_id: Ok(self.new_id()),
            from_step: Some(step),
        }
    }
}

impl Restart {
    /// Chooses the new instance's id, which must be free.
    pub fn id(self, id: impl AsRef<str>) -> Self {
        Self { new_id: InstanceId::startable(id), ..self }
    }

    async fn send(self, headers: Headers) -> Result<InstanceId, Error> {
        let (client, id, new_id, from_step) = (&self.client, &self.id?, &self.new_id?, self.from_step);
        let read = |record: Record| async move {
            let new = match from_step {
                Some(step) => NewInstance::rerun(
                    new_id.clone(),
                    record.execution,
                    client.events(id, &record).await?,
                    step,
                ),
                None => {
                    let started = client.event(id, &record, Some(Position::default())).await?;
                    let new = started.and_then(|started| NewInstance::like(new_id.clone(), started));
                    new.ok_or_else(|| {
                        Invalid::malformed(format!("the history of {id:?}"), "does not begin with its start")
                    })
                }
            };
            Ok((new.map(|new| new.succeeding(record.execution)), record.status()))
        };
        let (new, status) =
            client.consistently(id, read).await?.ok_or_else(|| Error::NotFound { id: id.clone() })?;
        let if_exists =
            if id == new_id && from_step.is_none() { IfExists::Replace } else { IfExists::Refuse };
        if if_exists == IfExists::Replace && !status.is_ended() {
            return Err(Error::NotEnded { id: id.clone(), status });
        }
        // The steps that a rerun copies may depend on the headers.
        let new = if from_step.is_some() { new? } else { new?.for_caller(headers, true)? };
        client.clone().create::<()>(new_id.clone(), new, if_exists).await.map(|_| new_id.clone())
    }
}

impl IntoFuture for Restart {
    type Output = Result<InstanceId, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let verb = if self.from_step.is_some() { Verb::Rerun } else { Verb::Restart };
        self.client.clone().intercepted(verb, self.id.clone().ok(), |headers| self.send(headers))
    }
}
