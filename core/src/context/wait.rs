//! Waits for events.

use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Context, Step, sealed::Sealed};
use crate::{
    Event, Payload, Result, TimedEvent, limits,
    replay::{Outcome, Wait},
};

/// What [`Context::wait`] takes: an [`Event`], with or without a timeout.
pub trait Waitable: Sealed {
    /// What the wait gives.
    type Output;

    #[doc(hidden)]
    fn subscribe(self, context: &Context) -> Step<Result<Self::Output>>;

    /// Its output, from the event's data, or from none after a timeout.
    #[doc(hidden)]
    fn read(data: Option<&Payload>, name: &str) -> Result<Self::Output>;
}

impl<T> Sealed for Event<T> {}

impl<T: DeserializeOwned> Waitable for Event<T> {
    type Output = T;

    fn subscribe(self, context: &Context) -> Step<Result<T>> {
        open(context, self, None, finish)
    }

    fn read(data: Option<&Payload>, name: &str) -> Result<T> {
        finish(Outcome::Returned(data.cloned().unwrap_or_default()), name)
    }
}

impl<T> Sealed for TimedEvent<T> {}

impl<T: DeserializeOwned> Waitable for TimedEvent<T> {
    type Output = Option<T>;

    fn subscribe(self, context: &Context) -> Step<Result<Option<T>>> {
        let (event, timeout) = self.into_parts();
        open(context, event, Some(timeout), |outcome, name| match outcome {
            Outcome::Elapsed => Ok(None),
            other => finish(other, name).map(Some),
        })
    }

    fn read(data: Option<&Payload>, name: &str) -> Result<Option<T>> {
        data.map(|_| Event::<T>::read(data, name)).transpose()
    }
}

fn open<T: DeserializeOwned, O>(
    context: &Context,
    event: Event<T>,
    timeout: Option<Duration>,
    finish: fn(Outcome, &str) -> O,
) -> Step<O> {
    let (is_exact, name) = (event.is_exact(), event.into_name());
    let check = |data: &Payload| data.decode_as::<T>("the event's data").map(drop);
    let wait = limits::check_name("the event's name", &name).map(|()| Wait {
        name: name.to_string(),
        is_exact,
        check,
    });
    let cell = context.take(wait, |state, wait| state.wait(wait, timeout, context.is_shielded));
    Step::new(context, cell, name, finish)
}

fn finish<T: DeserializeOwned>(outcome: Outcome, name: &str) -> Result<T> {
    Ok(outcome.into_payload()?.decode_as(format_args!("the data of event {name:?}"))?)
}
