//! Running an instance again: from its start, or as a copy from a chosen step.

use futures_util::future::BoxFuture;
use outlast_core::{
    Effects, InstanceId, Invalid, Keys, Plan,
    engine::{EffectsReader, NewInstance, Record, Steered, plan_restart},
};

use crate::{Client, Error, IfExists, Verb, intercept::Headers, steer::refusal};

/// A request to run an instance again, made by [`Client::restart`] or [`Client::rerun`]. It gives the id of
/// the instance that it starts.
#[must_use = "nothing happens until it is awaited"]
#[derive(Debug)]
pub struct Restart {
    client: Client,
    id: Result<InstanceId, Invalid>,
    new_id: Result<InstanceId, Invalid>,
    from_step: Option<u32>,
    keys: Option<Keys>,
}

impl Client {
    /// Starts an instance afresh, with the version, input, tags and options that its current execution began
    /// with. It takes the place of the old one, which must have ended, unless it is given another id. The old history
    /// stays as an earlier execution.
    ///
    /// If the instance did not complete, each step gets the idempotency key that it had, unless its input differs or
    /// a saga has undone it. If steps outside a saga ran after a failure, they may be refunds, and this fails with
    /// [`Error::Unsafe`] until it is told which [keys](Restart::keys) to use. If the instance completed, every step
    /// runs again under a new key.
    pub fn restart(&self, id: impl AsRef<str>) -> Restart {
        let id = InstanceId::new(id);
        Restart { client: self.clone(), id: id.clone(), new_id: id, from_step: None, keys: None }
    }

    /// Starts a new instance that has this one's history up to the activity, child or timer whose number is
    /// `step`, and runs on from there with idempotency keys of its own. Steps that had no outcome at that point run
    /// again too. The original is left as it is, and need not have ended.
    pub fn rerun(&self, id: impl AsRef<str>, step: u32) -> Restart {
        Restart { new_id: Ok(self.new_id()), from_step: Some(step), ..self.restart(id) }
    }

    /// Reads what an instance's current execution has done: its steps that stand or may stand, the compensations that
    /// ran, and those that are still owed.
    pub async fn effects(&self, id: impl AsRef<str>) -> Result<Effects, Error> {
        let history = self.history(id).save().await?;
        let (id, mut number) = (history.instance_id(), history.execution_id().number());
        let mut reader = EffectsReader::new(id, history.events());
        while reader.wants_earlier() && number > 0 {
            number -= 1;
            match self.history(id).execution(number).await {
                Err(Error::NoSuchExecution { .. }) => break,
                earlier => reader.read_earlier(id, &earlier?),
            }
        }
        Ok(reader.finish())
    }
}

impl Restart {
    /// Chooses the new instance's id, which must be free.
    pub fn id(self, id: impl AsRef<str>) -> Self {
        Self { new_id: InstanceId::startable(id), ..self }
    }

    /// Says which idempotency keys the steps of a restart get.
    pub fn keys(self, keys: Keys) -> Self {
        Self { keys: Some(keys), ..self }
    }

    /// Gives the steps that a restart would run again, or the error that it would give. Nothing changes.
    pub async fn dry_run(self) -> Result<Plan, Error> {
        let planning = self.client.clone().intercepted(Verb::History, self.id.clone().ok(), |_| async move {
            if self.from_step.is_some() {
                return Err(Invalid::malformed("a rerun", "has no dry run").into());
            }
            let plan = self.plan().await?.1;
            let new_id = self.new_id?;
            if new_id != self.id?
                && let Some(holder) = self.client.record(&new_id).await?
            {
                return Err(Error::AlreadyExists { id: new_id, status: holder.status() });
            }
            Ok(plan)
        });
        planning.await
    }

    async fn plan(&self) -> Result<(NewInstance, Plan), Error> {
        let (client, id, new_id) = (&self.client, &self.id.clone()?, &self.new_id.clone()?);
        let planned = client.consistently(id, |_| plan_restart(&client.store, id, new_id, self.keys)).await?;
        planned.unwrap_or(Err(Steered::Missing)).map_err(|steered| match steered {
            Steered::Refused(status) => Error::NotEnded { id: id.clone(), status },
            other => refusal(other, id.clone()),
        })
    }

    async fn send(self, headers: Headers) -> Result<InstanceId, Error> {
        let (client, id, new_id) = (&self.client, &self.id.clone()?, &self.new_id.clone()?);
        let (new, if_exists) = match self.from_step {
            Some(_) if self.keys.is_some() => {
                return Err(Invalid::malformed("a rerun", "always has idempotency keys of its own").into());
            }
            // The steps that a rerun copies may depend on the headers, so it keeps them.
            Some(step) => {
                let read = |record: Record| async move {
                    let history = client.events(id, &record).await?;
                    Ok(NewInstance::rerun(new_id.clone(), (id.clone(), record.execution), history, step))
                };
                let new =
                    client.consistently(id, read).await?.ok_or_else(|| Error::NotFound { id: id.clone() })?;
                (new?, IfExists::Refuse)
            }
            None => {
                let if_exists = if id == new_id { IfExists::Replace } else { IfExists::Refuse };
                (self.plan().await?.0.for_caller(headers, true)?, if_exists)
            }
        };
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
