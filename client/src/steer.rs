//! Suspending, resuming, cancelling and terminating.

use futures_util::future::BoxFuture;
use outlast_core::{
    InstanceId, Invalid, Payload,
    engine::{Command, Steered, steer},
    limits::{PAYLOAD_BYTES, REWINDS},
};
use serde::Serialize;

use crate::{
    Client, Error, Verb,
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
    /// Pauses an instance. Once this returns it takes no further turn. Activities that it has scheduled
    /// still run, and their results gather with its events and timers. Suspending twice is no error.
    pub async fn suspend(&self, id: impl AsRef<str>) -> Result<(), Error> {
        self.order(Verb::Suspend, InstanceId::new(id), Command::Suspend).await
    }

    /// Lets a suspended instance go on, and has a stalled one tried again now. Any other is left as it is.
    pub async fn resume(&self, id: impl AsRef<str>) -> Result<(), Error> {
        self.order(Verb::Resume, InstanceId::new(id), Command::Resume).await
    }

    /// Resumes an instance, and accepts that its code now gives the steps so far other inputs than the recorded
    /// ones. Those steps keep their recorded results, so call it only if each result holds for the new input too.
    ///
    /// It lasts for the execution, and for a rerun's copy of these steps. Later steps are compared as usual.
    pub async fn accept_inputs(&self, id: impl AsRef<str>) -> Result<(), Error> {
        self.order(Verb::AcceptInputs, InstanceId::new(id), Command::AcceptInputs).await
    }

    /// Asks an instance to cancel. Its code sees that in its next turn, and can clean up: see
    /// `Context::shielded`. One that has not begun to run is cancelled at once, and one that has ended is left
    /// as it is.
    pub async fn cancel(&self, id: impl AsRef<str>) -> Result<(), Error> {
        self.order(Verb::Cancel, InstanceId::new(id), Command::Cancel).await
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

    async fn order(
        &self,
        verb: Verb,
        id: Result<InstanceId, Invalid>,
        command: Command,
    ) -> Result<(), Error> {
        let client = self.clone();
        self.clone()
            .intercepted(verb, id.clone().ok(), |_| async move { client.command(id?, &command).await })
            .await
    }

    pub(crate) async fn command(&self, id: InstanceId, command: &Command) -> Result<(), Error> {
        acknowledge(steer(&self.store, &id, None, command).await?, id)
    }
}

pub(crate) fn acknowledge(steered: Steered, id: InstanceId) -> Result<(), Error> {
    match steered {
        Steered::Done | Steered::Replaced(_) => Ok(()),
        Steered::Missing => Err(Error::NotFound { id }),
        Steered::Refused(status) => Err(Error::Ended { id, status }),
        Steered::FailedUnderLock => {
            let problem = "failed under a lock, and others may have changed its entities since: restart it";
            Err(Invalid::malformed(format!("the instance {id:?}"), problem).into())
        }
        Steered::TooManyRewinds => {
            let problem = format!("has been rewound {REWINDS} times, which is the limit: restart it");
            Err(Invalid::malformed(format!("the instance {id:?}"), problem).into())
        }
    }
}

impl Terminate {
    /// Gives the instance this output.
    pub fn output(self, output: impl Serialize) -> Self {
        Self { output: Payload::encode("the output to terminate with", &output), ..self }
    }

    /// For text from another language, which need not be JSON.
    #[doc(hidden)]
    pub fn verbatim(self, output: Payload) -> Self {
        Self { output: output.check("the output to terminate with", PAYLOAD_BYTES).map(|()| output), ..self }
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
                steer(&client.store, &id, Some(record.execution), &command).await?;
            }
        }
        Ok(())
    }
}

impl IntoFuture for Terminate {
    type Output = Result<(), Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.client.clone().intercepted(Verb::Terminate, self.id.clone().ok(), |_| self.send())
    }
}
