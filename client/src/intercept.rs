//! Code that runs around every call of a client.

use std::{any::Any, collections::BTreeMap, fmt, sync::Arc};

use futures_util::future::BoxFuture;
use outlast_core::{InstanceId, Invalid, engine::schedule_name};

use crate::{Client, Error};

pub(crate) type Headers = BTreeMap<String, String>;
pub(crate) type Interceptor = Arc<dyn Fn(Call, Next) -> Replying + Send + Sync>;
type Replying = BoxFuture<'static, Result<Reply, Error>>;

/// What a call does. Each is named for its method, and `Terminate` and `Purge` also stand for those by filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is described at its method")]
pub enum Verb {
    Start,
    Raise,
    Get,
    Wait,
    Result,
    History,
    List,
    Query,
    Suspend,
    Resume,
    Cancel,
    Terminate,
    Purge,
    Rewind,
    Restart,
    Rerun,
    CreateSchedule,
    GetSchedule,
    ListSchedules,
    PauseSchedule,
    ResumeSchedule,
    TriggerSchedule,
    DeleteSchedule,
    SignalEntity,
    GetEntity,
    ListEntities,
    CleanEntities,
    ResumeEntity,
    SetAsideOperation,
    GetDeadLetter,
    ListDeadLetters,
    ResendDeadLetter,
    DiscardDeadLetter,
    Counts,
    AcceptInputs,
    PutSchedule,
}

/// A call, as an [interceptor](Client::intercept) sees it.
pub struct Call {
    verb: Verb,
    id: Option<InstanceId>,
    headers: Headers,
}

/// What an [interceptor](Client::intercept) stands before: the later ones, and the call itself.
#[must_use = "the call is made only if `run` is called"]
pub struct Next(Box<dyn FnOnce(Call) -> Replying + Send>);

/// What a call gave, for its interceptors to pass on.
#[must_use = "an interceptor returns it"]
pub struct Reply(Box<dyn Any + Send>);

impl Call {
    /// What it does.
    pub fn verb(&self) -> Verb {
        self.verb
    }

    /// The instance that it is for. A call with a filter has none, nor has one with a bad id, which is going to fail.
    pub fn instance_id(&self) -> Option<&InstanceId> {
        self.id.as_ref().filter(|id| !id.is_reserved())
    }

    /// The entity that it is for.
    pub fn entity_id(&self) -> Option<&InstanceId> {
        self.id.as_ref().filter(|id| id.is_of_entity())
    }

    /// The schedule that it is for.
    pub fn schedule_id(&self) -> Option<&str> {
        self.id.as_ref().filter(|id| id.is_of_schedule()).map(schedule_name)
    }

    /// Sets a header on what the call starts: by a start, a restart, an event with `or_start`, or a new
    /// schedule. Any other call ignores it.
    #[must_use]
    pub fn header(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(key.into(), value.into());
        self
    }
}

impl Next {
    /// Runs them, and gives their outcome.
    pub async fn run(self, call: Call) -> Result<Reply, Error> {
        self.0(call).await
    }
}

impl Client {
    /// Runs `interceptor` around every call of this client, its later clones and their handles. The first one
    /// added is the outermost. To refuse a call, return [`Error::refused`] and do not run [`Next`].
    #[must_use]
    pub fn intercept<F, Fut>(self, interceptor: F) -> Self
    where
        F: Fn(Call, Next) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Reply, Error>> + Send + 'static,
    {
        let added: Interceptor = Arc::new(move |call, next| Box::pin(interceptor(call, next)));
        Self { interceptors: self.interceptors.iter().cloned().chain([added]).collect(), ..self }
    }

    /// Makes a call inside the interceptors. `send` gets the headers that they have added.
    pub(crate) fn intercepted<T, F>(
        self,
        verb: Verb,
        id: Option<InstanceId>,
        send: impl FnOnce(Headers) -> F + Send + 'static,
    ) -> BoxFuture<'static, Result<T, Error>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let Self { store, gate, interceptors } = self;
        let send = move |headers| async move { gate.pass(&store, verb, || send(headers)).await };
        if interceptors.is_empty() {
            return Box::pin(send(Headers::new()));
        }
        let mut next = Next(Box::new(|call: Call| {
            Box::pin(async move { send(call.headers).await.map(|output| Reply(Box::new(output))) })
        }));
        for interceptor in interceptors.iter().rev().cloned() {
            next = Next(Box::new(move |call| interceptor(call, next)));
        }
        Box::pin(async move {
            let Reply(output) = next.run(Call { verb, id, headers: Headers::new() }).await?;
            let swapped =
                |_| Invalid::malformed("an interceptor", "returned the reply to another call").into();
            output.downcast().map(|output| *output).map_err(swapped)
        })
    }
}

/// Headers often hold credentials, so they are not shown.
impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("verb", &self.verb).field("id", &self.id).finish_non_exhaustive()
    }
}

impl fmt::Debug for Next {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply").finish_non_exhaustive()
    }
}
