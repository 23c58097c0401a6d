//! Waits for events.

use std::{borrow::Cow, time::Duration};

use serde::de::DeserializeOwned;

use super::{Context, Step, sealed::Sealed};
use crate::{Event, Payload, Result, TimedEvent, limits, replay::Outcome};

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
        open(context, self.into_name(), None, finish)
    }

    fn read(data: Option<&Payload>, name: &str) -> Result<T> {
        finish(Outcome::Returned(data.cloned().unwrap_or_default()), name)
    }
}

impl<T> Sealed for TimedEvent<T> {}

impl<T: DeserializeOwned> Waitable for TimedEvent<T> {
    type Output = Option<T>;

    fn subscribe(self, context: &Context) -> Step<Result<Option<T>>> {
        let (name, timeout) = self.into_parts();
        open(context, name, Some(timeout), |outcome, name| match outcome {
            Outcome::Elapsed => Ok(None),
            other => finish(other, name).map(Some),
        })
    }

    fn read(data: Option<&Payload>, name: &str) -> Result<Option<T>> {
        data.map(|_| Event::<T>::read(data, name)).transpose()
    }
}

fn open<T>(
    context: &Context,
    name: Cow<'static, str>,
    timeout: Option<Duration>,
    finish: fn(Outcome, &str) -> T,
) -> Step<T> {
    let checked = limits::check_name("the event's name", &name);
    let cell = context.take(checked, |state, ()| state.wait(&name, timeout, context.is_shielded));
    Step::new(context, cell, name, finish)
}

fn finish<T: DeserializeOwned>(outcome: Outcome, name: &str) -> Result<T> {
    Ok(outcome.into_payload()?.decode_as(format_args!("the data of event {name:?}"))?)
}
