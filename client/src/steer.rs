//! Raising events, suspending, resuming and terminating.

use futures_util::future::BoxFuture;
use outlast_core::{
    Event, InstanceId, Invalid, Payload,
    engine::{Command, Steered, raise, steer},
    limits::check_name,
};
use serde::Serialize;

use crate::{
    Client, Error,
    descent::{Descent, Visit},
};

/// A request to terminate an instance, made by [`Client::terminate`].
#[must_use = "nothing happens until it is awaited"]
#[derive(Debug)]
pub struct Terminate {
    client: Client,
    id: Result<InstanceId, Invalid>,
    output: Result<Payload, Invalid>,
    cascade: bool,
}

impl Client {
    /// Sends an event to an instance that has not ended. It is kept until the code waits for it. Events
    /// raised one after another arrive in that order.
    pub async fn raise<T: Serialize>(
        &self,
        id: impl AsRef<str>,
        event: Event<T>,
        data: T,
    ) -> Result<(), Error> {
        let (id, name) = (InstanceId::new(id)?, event.name().to_owned());
        check_name("the event's name", &name)?;
        let data = Payload::encode(format_args!("the data of event {name:?}"), &data)?;
        acknowledge(raise(&self.store, &id, name, data).await?, id)
    }

    /// Pauses an instance. Once this returns it takes no further turn. Activities that it has scheduled
    /// still run, and their results gather with its events and timers. Suspending twice is no error.
    pub async fn suspend(&self, id: impl AsRef<str>) -> Result<(), Error> {
        self.command(InstanceId::new(id)?, &Command::Suspend).await
    }

    /// Lets a suspended instance go on, and has a stalled one tried again now. Any other is left as it is.
    pub async fn resume(&self, id: impl AsRef<str>) -> Result<(), Error> {
        self.command(InstanceId::new(id)?, &Command::Resume).await
    }

    /// Ends an instance at once, without running its code. Its timers and queued activities are removed,
    /// its running activities are interrupted, and its parent gets a failure. One that has already ended is
    /// left as it is.
    pub fn terminate(&self, id: impl AsRef<str>) -> Terminate {
        Terminate {
            client: self.clone(),
            id: InstanceId::new(id),
            output: Ok(Payload::default()),
            cascade: false,
        }
    }

    async fn command(&self, id: InstanceId, command: &Command) -> Result<(), Error> {
        acknowledge(Box::pin(steer(&self.store, &id, None, command)).await?, id)
    }
}

fn acknowledge(steered: Steered, id: InstanceId) -> Result<(), Error> {
    match steered {
        Steered::Done | Steered::Replaced(_) => Ok(()),
        Steered::Missing => Err(Error::NotFound { id }),
        Steered::Refused(status) => Err(Error::Ended { id, status }),
    }
}

impl Terminate {
    /// Gives the instance this output.
    pub fn output(self, output: impl Serialize) -> Self {
        Self { output: Payload::encode("the output to terminate with", &output), ..self }
    }

    /// Also terminates all its descendants, even those of a child that has ended. If the call is cut short,
    /// call it again to finish.
    pub fn cascade(self) -> Self {
        Self { cascade: true, ..self }
    }

    async fn send(self) -> Result<(), Error> {
        let (client, id, command) = (self.client, self.id?, Command::Terminate(self.output?));
        if !self.cascade {
            return client.command(id, &command).await;
        }
        let mut descent = Descent::from(&client, &id).await?.ok_or(Error::NotFound { id })?;
        // A parent before its children, so that it can start no more of them.
        while let Some(visit) = descent.next().await? {
            if let Visit::Enter(id, record) = visit {
                Box::pin(steer(&client.store, &id, Some(record.execution), &command)).await?;
            }
        }
        Ok(())
    }
}

impl IntoFuture for Terminate {
    type Output = Result<(), Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}
