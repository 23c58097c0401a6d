//! Calls of activities and sub-orchestrations.

use std::borrow::Cow;

use serde::{Serialize, de::DeserializeOwned};

use super::{Context, Step, sealed::Sealed};
use crate::{
    Activity, HistoryEvent, Invalid, Orchestration, Payload, Result, RetryPolicy, limits,
    replay::{CellId, Outcome},
};

/// What [`Context::call`] takes: an [`Activity`] or an [`Orchestration`].
pub trait Callable: Sealed {
    /// What it takes.
    type Input;
    /// What it returns.
    type Output;

    #[doc(hidden)]
    fn schedule(self, context: &Context, input: Self::Input) -> Step<Result<Self::Output>>;
}

impl<I, O> Sealed for Activity<I, O> {}

impl<I: Serialize, O: DeserializeOwned> Callable for Activity<I, O> {
    type Input = I;
    type Output = O;

    fn schedule(self, context: &Context, input: I) -> Step<Result<O>> {
        let options = self.into_options();
        let name = &options.name;
        let call = limits::check_name("the activity's name", name).and_then(|()| {
            let input = Payload::encode(format_args!("the input of activity {name:?}"), &input)?;
            let (name, progress) = (name.to_string(), Payload::default());
            Ok(move |step| HistoryEvent::ActivityScheduled { step, name, input, attempt: 1, progress })
        });
        let cell = open(context, call, options.retry);
        Step::new(context, cell, options.name, |outcome, name| finish(outcome, "activity", name))
    }
}

impl<I, O> Sealed for Orchestration<I, O> {}

impl<I: Serialize, O: DeserializeOwned> Callable for Orchestration<I, O> {
    type Input = I;
    type Output = O;

    fn schedule(self, context: &Context, input: I) -> Step<Result<O>> {
        let options = self.into_options();
        let (label, retry): (Cow<'static, str>, _) = (options.name.clone(), options.retry);
        let call = options.check().and_then(|id| {
            let input = Payload::encode(format_args!("the input of sub-orchestration {label:?}"), &input)?;
            Ok(move |step| HistoryEvent::ChildScheduled {
                step,
                instance: id.unwrap_or_else(|| context.0.identity.child_id(step)),
                name: options.name.into_owned(),
                input,
                attempt: 1,
                version: options.version,
                tags: options.tags,
                start_at: options.start_at,
            })
        });
        let cell = open(context, call, retry);
        Step::new(context, cell, label, |outcome, name| finish(outcome, "sub-orchestration", name))
    }
}

/// A call that breaks a limit fails at once, on every replay alike, and leaves no trace in the history.
fn open(
    context: &Context,
    call: Result<impl FnOnce(u32) -> HistoryEvent, Invalid>,
    retry: Option<RetryPolicy>,
) -> CellId {
    let mut state = context.state();
    match retry.iter().try_for_each(RetryPolicy::check).and(call) {
        Ok(call) => {
            let step = state.next_step();
            state.call(step, call(step), retry)
        }
        Err(invalid) => state.refused(invalid.into()),
    }
}

fn finish<O: DeserializeOwned>(outcome: Outcome, kind: &str, name: &str) -> Result<O> {
    let output = match outcome {
        Outcome::Failed(failure) => return Err(failure),
        Outcome::Returned(output) => output,
        Outcome::Elapsed | Outcome::Arrived(_) => Payload::default(),
    };
    Ok(output.decode_as(format_args!("the result of {kind} {name:?}"))?)
}
