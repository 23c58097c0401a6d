//! What can be faked, and the record of the calls that a sandbox has run.

use std::{collections::HashSet, future::ready, sync::Arc};

use outlast_core::{
    Activity, Callable, Context, ExecutionId, InstanceId, Orchestration, Payload, Result, Timestamp,
    backend::Environment, engine::ANY_VERSION,
};
use outlast_worker::{ActivityContext, WorkerBuilder};
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};

use crate::clock::Clock;

/// One attempt of an activity or of a sub-orchestration, faked or real.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Call {
    /// The activity or the orchestration.
    pub name: String,
    /// Whether it is a sub-orchestration.
    pub is_child: bool,
    /// The instance that called it.
    pub caller: InstanceId,
    /// What it was given.
    pub input: Payload,
    /// Which attempt of its retry policy it is, from 1.
    pub attempt: u32,
    /// When it began to run, by the sandbox's clock.
    pub at: Timestamp,
}

/// What a test can fake and ask about: an [`Activity`] or an [`Orchestration`].
pub trait Callee: Callable {
    #[doc(hidden)]
    fn is(&self, call: &Call) -> bool;

    #[doc(hidden)]
    fn fake(
        self,
        worker: WorkerBuilder,
        answer: impl Fn(Self::Input) -> Result<Self::Output> + Send + Sync + 'static,
    ) -> WorkerBuilder;
}

impl<I: Serialize + DeserializeOwned, O: Serialize + DeserializeOwned + Send> Callee for Activity<I, O> {
    fn is(&self, call: &Call) -> bool {
        !call.is_child && call.name == self.name()
    }

    fn fake(
        self,
        worker: WorkerBuilder,
        answer: impl Fn(I) -> Result<O> + Send + Sync + 'static,
    ) -> WorkerBuilder {
        worker.activity(self, move |_, input| ready(answer(input)))
    }
}

impl<I: Serialize + DeserializeOwned, O: Serialize + DeserializeOwned + Send> Callee for Orchestration<I, O> {
    fn is(&self, call: &Call) -> bool {
        call.is_child && call.name == self.name()
    }

    fn fake(
        self,
        worker: WorkerBuilder,
        answer: impl Fn(I) -> Result<O> + Send + Sync + 'static,
    ) -> WorkerBuilder {
        let has_version = self.clone().into_options().version.is_some();
        let name = if has_version { self } else { self.version(ANY_VERSION) };
        worker.orchestration(name, move |_, input| ready(answer(input)))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Calls(Arc<Mutex<Seen>>);

#[derive(Default)]
struct Seen {
    calls: Vec<Call>,
    /// A child's code begins again on each replay, and that is no new call.
    children: HashSet<ExecutionId>,
}

impl Calls {
    /// Records the calls of all that `worker` has registered.
    pub(crate) fn record(&self, worker: WorkerBuilder, clock: &Clock) -> WorkerBuilder {
        let (seen, clock) = (self.0.clone(), clock.clone());
        let activity = move |ctx: &ActivityContext, input: &Payload| {
            seen.lock().calls.push(Call {
                name: ctx.name().to_owned(),
                is_child: false,
                caller: ctx.instance_id().clone(),
                input: input.clone(),
                attempt: ctx.attempt(),
                at: clock.now(),
            });
        };
        let seen = self.0.clone();
        worker.observed(activity, move |ctx: &Context, input: &Payload| {
            let mut seen = seen.lock();
            if let Some(parent) = ctx.parent()
                && seen.children.insert(ctx.first_execution_id())
            {
                seen.calls.push(Call {
                    name: ctx.name().to_owned(),
                    is_child: true,
                    caller: parent.instance.clone(),
                    input: input.clone(),
                    attempt: ctx.attempt(),
                    at: ctx.now(),
                });
            }
        })
    }

    pub(crate) fn all(&self) -> Vec<Call> {
        self.0.lock().calls.clone()
    }
}
