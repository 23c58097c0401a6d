//! Awaiting a child's start apart from its result.

use serde::{Serialize, de::DeserializeOwned};

use super::{Context, Step};
use crate::{Failure, InstanceId, Orchestration, Result};

/// A sub-orchestration that has been started, made by [`Context::start`]. Dropping it does not stop the child,
/// whose [`ParentEnd`](crate::ParentEnd) decides what becomes of it when its parent ends.
#[derive(Debug)]
pub struct Child<O> {
    id: InstanceId,
    result: Step<Result<O>>,
}

impl Context {
    /// Like [`call`](Self::call), and finishes as soon as the child exists. It fails if the id is taken.
    pub fn start<I: Serialize, O: DeserializeOwned>(
        &self,
        child: Orchestration<I, O>,
        input: I,
    ) -> impl Future<Output = Result<Child<O>>> + use<I, O> {
        let result = self.call(child.counted_as_started(), input);
        let scheduled = self.state().child(result.cell());
        let started = scheduled.map(|(step, id)| {
            let cell = self.state().ask_receipt(step);
            (step, id, Step::new(self, cell, "".into(), |outcome, _| outcome.into_payload()))
        });
        let context = self.clone();
        async move {
            let Some((step, id, started)) = started else {
                // It was refused, and the step has the reason.
                return Err(result.await.err().unwrap_or_else(|| Failure::cancelled("the start")));
            };
            started.await?;
            let id = context.state().renamed.get(&step).cloned().unwrap_or(id);
            Ok(Child { id, result })
        }
    }
}

impl<O> Child<O> {
    /// The child's id, which all its attempts have.
    pub fn id(&self) -> &InstanceId {
        &self.id
    }

    /// See [`Step::cancel`].
    pub fn cancel(&self) {
        self.result.cancel();
    }

    /// The step that gives what the child returns.
    pub fn result(self) -> Step<Result<O>> {
        self.result
    }
}
