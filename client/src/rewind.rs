//! Letting an instance go on after it has failed.

use std::{
    fmt,
    pin::Pin,
    task::{self, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use outlast_core::{
    InstanceId, Invalid, Plan,
    engine::{self, Command, plan_rewind},
};

use crate::{Client, Error, Verb, steer::refusal};

/// A request to rewind an instance, made by [`Client::rewind`].
#[must_use = "nothing happens until it is awaited"]
pub struct Rewind {
    client: Client,
    id: Result<InstanceId, Invalid>,
    how: engine::Rewind,
    sent: Option<BoxFuture<'static, Result<(), Error>>>,
}

impl Client {
    /// Lets a failed instance go on. Call it once the cause is fixed.
    ///
    /// It keeps every completed step and every event, and runs the ending again. Each failed call that no later step
    /// was built on is tried again, with all its attempts and under its idempotency key, as is each compensation that
    /// is still owed. A child that failed or was terminated is rewound too.
    ///
    /// It fails with [`Error::Unsafe`] if a saga has been undone, since the instance must then go back to the
    /// saga's first [step](Rewind::step).
    pub fn rewind(&self, id: impl AsRef<str>) -> Rewind {
        Rewind { client: self.clone(), id: InstanceId::new(id), how: engine::Rewind::default(), sent: None }
    }
}

impl Rewind {
    /// Goes back to this step, which runs again, and forgets the steps after it. That fails with [`Error::Unsafe`] if
    /// one of them has had an effect that no saga has undone. A step that had completed or was undone gets a new
    /// idempotency key, and a timer has all its time again.
    pub fn step(mut self, step: u32) -> Self {
        self.how.step = Some(step);
        self
    }

    /// Confirms that steps which had an effect may be forgotten, and so run again. Even then, no rewind goes into the
    /// middle of a saga that has been undone.
    pub fn force(mut self) -> Self {
        self.how.force = true;
        self
    }

    /// Gives what would run again and what would be kept, or the error that the rewind would give. Nothing changes.
    pub async fn dry_run(self) -> Result<Plan, Error> {
        let Self { client, id, how, .. } = self;
        let planning = client.clone().intercepted(Verb::History, id.clone().ok(), move |_| async move {
            let id = id?;
            plan_rewind(&client.store, &id, how).await?.map_err(|steered| not_failed(refusal(steered, id)))
        });
        planning.await
    }
}

fn not_failed(error: Error) -> Error {
    match error {
        Error::Ended { id, status } => Error::NotFailed { id, status },
        other => other,
    }
}

impl Future for Rewind {
    type Output = Result<(), Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        let Self { client, id, how, sent } = self.get_mut();
        let send = || {
            let (own, id, command) = (client.clone(), id.clone(), Command::Rewind(*how));
            client.clone().intercepted(Verb::Rewind, id.clone().ok(), |_| async move {
                own.command(id?, &command).await.map_err(not_failed)
            })
        };
        sent.get_or_insert_with(send).poll_unpin(cx)
    }
}

impl fmt::Debug for Rewind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Rewind").field(&self.id).field(&self.how).finish()
    }
}
