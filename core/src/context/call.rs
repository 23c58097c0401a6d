//! Calls of activities and sub-orchestrations.

use serde::{Serialize, de::DeserializeOwned};

use super::{Context, Step, sealed::Sealed};
use crate::{
    Activity, Guards, HistoryEvent, Orchestration, ParentEnd, Payload, Result,
    replay::{Outcome, Plan},
};

/// What [`Context::call`] takes: an [`Activity`], an [`Orchestration`] or a [`Target`](crate::Target).
pub trait Callable: Sealed {
    /// What it takes.
    type Input;
    /// What it returns.
    type Output;

    #[doc(hidden)]
    fn schedule(self, context: &Context, input: Self::Input) -> Step<Result<Self::Output>>;

    /// The name of the activity, the orchestration or the operation.
    fn label(&self) -> &str;
}

impl<I, O> Sealed for Activity<I, O> {}

impl<I: Serialize, O: DeserializeOwned> Callable for Activity<I, O> {
    type Input = I;
    type Output = O;

    fn label(&self) -> &str {
        self.name()
    }

    fn schedule(self, context: &Context, input: I) -> Step<Result<O>> {
        let options = self.into_options();
        let name = &options.name;
        let input = options
            .check()
            .and_then(|()| Payload::encode(format_args!("the input of activity {name:?}"), &input));
        let plan = Plan {
            retry: options.retry,
            total_timeout: options.total_timeout,
            is_shielded: context.is_shielded,
        };
        let cell = context.take(input, |state, input| {
            let step = state.next_step();
            if options.accepts_changed_input {
                state.accept_changed_input(step);
            }
            let event = HistoryEvent::ActivityScheduled {
                guest: None,
                guards: Guards::default(),
                step,
                name: name.to_string(),
                input,
                attempt: 1,
                progress: Payload::default(),
                first_step: None,
                timeout: options.timeout,
                heartbeat_timeout: options.heartbeat_timeout,
                queue: options.queue,
                local: options.local,
                priority: options.priority,
                depth: None,
            };
            state.call(event, plan)
        });
        Step::of_call(context, cell, options.name, |outcome, name| finish(outcome, "activity", name))
    }
}

impl<I, O> Sealed for Orchestration<I, O> {}

impl<I: Serialize, O: DeserializeOwned> Callable for Orchestration<I, O> {
    type Input = I;
    type Output = O;

    fn label(&self) -> &str {
        self.name()
    }

    fn schedule(self, context: &Context, input: I) -> Step<Result<O>> {
        let mut options = self.into_options();
        options.terms = options.terms.inheriting(&context.shared.identity.terms);
        if !options.chooses_parent_end && !context.is_shielded {
            options.terms.edit().on_parent_end = ParentEnd::CancelIfAbandoned;
        }
        let label = options.name.clone();
        let checked = options.check().and_then(|id| {
            Ok((id, Payload::encode(format_args!("the input of sub-orchestration {label:?}"), &input)?))
        });
        let plan = Plan { retry: options.retry, total_timeout: None, is_shielded: context.is_shielded };
        let cell = context.take(checked, |state, (id, input)| {
            let step = state.next_step();
            if options.accepts_changed_input {
                state.accept_changed_input(step);
            }
            let event = HistoryEvent::ChildScheduled {
                guest: None,
                guards: Guards::default(),
                step,
                instance: id.unwrap_or_else(|| state.child_id(step)),
                name: options.name.into_owned(),
                input,
                attempt: 1,
                version: options.version.map(Into::into),
                tags: options.tags,
                start_at: options.start_at,
                terms: options.terms,
            };
            state.call(event, plan)
        });
        Step::of_call(context, cell, label, |outcome, name| finish(outcome, "sub-orchestration", name))
    }
}

fn finish<O: DeserializeOwned>(outcome: Outcome, kind: &str, name: &str) -> Result<O> {
    Ok(outcome.into_payload()?.decode_as(format_args!("the result of {kind} {name:?}"))?)
}
