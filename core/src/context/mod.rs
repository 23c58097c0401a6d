//! All that an orchestration can do.

mod call;
mod cancel;
mod child;
mod combine;
mod continue_as_new;
mod ending;
mod entities;
mod facts;
mod record;
mod saga;
mod show;
mod step;
mod wait;

use std::{fmt, sync::Arc, time::Duration};

pub use call::Callable;
pub use child::Child;
pub use combine::Either;
pub use continue_as_new::ContinueAsNew;
pub use entities::Lock;
use parking_lot::MutexGuard;
pub use record::stall_on_unreadable_input;
pub use saga::Saga;
use serde::Serialize;
pub use step::Step;
pub use wait::Waitable;

use crate::{
    Event, Failure, HistoryEvent, InstanceId, Invalid, Payload, Result, Timestamp, limits,
    replay::{CellId, Outcome, Shared, State},
};

/// An orchestration's only way to the outside world. It is cheap to clone.
///
/// After a crash the orchestration is run again from its start, and each step that it has already taken
/// gives its recorded outcome. So it must take the same steps each time: it awaits only what comes from
/// here, and gets the time and random values from here too. Anything else belongs in an activity.
#[derive(Clone)]
pub struct Context {
    shared: Arc<Shared>,
    is_shielded: bool,
}

impl Context {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, is_shielded: false }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.shared.state.lock()
    }

    /// Takes a step, unless it breaks a limit or the instance is cancelled. Then it fails at once, on every
    /// replay alike, and leaves no trace in the history.
    fn take<T>(&self, checked: Result<T, Invalid>, step: impl FnOnce(&mut State, T) -> CellId) -> CellId {
        let mut state = self.state();
        match checked {
            Err(invalid) => state.refused(invalid.into()),
            Ok(_) if state.is_cancelling && !self.is_shielded => {
                state.refused(Failure::cancelled("the instance"))
            }
            Ok(_) if state.sagas.is_winding_down && !self.is_shielded => {
                state.refused(Failure::cancelled("the step"))
            }
            Ok(checked) => step(&mut state, checked),
        }
    }

    /// Calls an [`Activity`](crate::Activity), a sub-[`Orchestration`](crate::Orchestration), or an entity's
    /// [`Operation`](crate::Operation).
    ///
    /// The step is scheduled by this call, not by awaiting it, and runs on, retries included, if its future
    /// is dropped. If the instance fails, a call that has not started never does, unless it is shielded.
    pub fn call<C: Callable>(&self, callee: C, input: C::Input) -> Step<Result<C::Output>> {
        callee.schedule(self, input)
    }

    /// Sleeps, for years if need be, with no worker holding on to the instance. Dropping the future
    /// withdraws the timer. It fails only when it is cancelled.
    pub fn sleep(&self, duration: Duration) -> Step<Result<()>> {
        self.sleep_until(self.now() + duration)
    }

    /// Sleeps until an instant. One that is past ends the sleep in the next turn.
    pub fn sleep_until(&self, instant: impl Into<Timestamp>) -> Step<Result<()>> {
        let fire_at = instant.into();
        let cell = self.take(Ok(()), |state, ()| state.sleep(fire_at, self.is_shielded));
        Step::new(self, cell, "".into(), |outcome, _| outcome.into_payload().map(drop))
    }

    /// Waits for an event, and gives a `Result<T>`. With [`Event::timeout`] it gives a `Result<Option<T>>`.
    /// An event whose data is not a `T` becomes a dead letter, and the wait goes on.
    ///
    /// Events that come early are kept. Each satisfies one wait, the oldest for its name. Dropping the
    /// future withdraws the wait, and leaves the event for the next.
    pub fn wait<W: Waitable>(&self, event: W) -> Step<Result<W::Output>> {
        event.subscribe(self)
    }

    /// Sends an event to an instance, once this turn is committed. It becomes a dead letter if that instance
    /// does not exist or has ended. This fails only if an argument breaks a limit.
    pub fn send<T: Serialize>(&self, instance: impl AsRef<str>, event: Event<T>, data: T) -> Result<()> {
        let sent = event_sent(instance.as_ref(), event, &data, false)?;
        sent(&mut self.state());
        Ok(())
    }

    /// Like [`send`](Self::send), and gives whether the event reached an instance that had not ended.
    pub fn deliver<T: Serialize>(
        &self,
        instance: impl AsRef<str>,
        event: Event<T>,
        data: T,
    ) -> Step<Result<bool>> {
        let cell = self.take(event_sent(instance.as_ref(), event, &data, true), |state, sent| {
            let step = sent(state);
            state.ask_receipt(step)
        });
        Step::new(self, cell, "".into(), |outcome, _| match outcome {
            Outcome::Delivered(found) => Ok(found),
            other => other.into_payload().map(|_| false),
        })
    }
}

fn event_sent<T: Serialize>(
    instance: &str,
    event: Event<T>,
    data: &T,
    wants_receipt: bool,
) -> Result<impl FnOnce(&mut State) -> u32 + use<T>, Invalid> {
    let accepts_changed_input = event.accepts_changed_input;
    let (instance, name) = (InstanceId::new(instance)?, event.into_name().into_owned());
    limits::check_name("the event's name", &name)?;
    let data = Payload::encode(format_args!("the data of event {name:?}"), data)?;
    Ok(move |state: &mut State| {
        let step = state.next_step();
        state.send(HistoryEvent::EventSent {
            step,
            instance,
            name,
            data,
            wants_receipt,
            guest: None,
            guards: Default::default(),
        });
        if accepts_changed_input {
            state.accept_changed_input(step);
        }
        step
    })
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Context").field(&self.shared.identity).finish()
    }
}

/// Keeps [`Callable`], [`Waitable`] and [`Work`](crate::graph::Work) closed, so that they can grow.
pub(crate) mod sealed {
    pub trait Sealed {}
}
