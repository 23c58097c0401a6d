//! All that an orchestration can do.

mod call;
mod combine;
mod continue_as_new;
mod step;
mod wait;

use std::{fmt, sync::Arc, time::Duration};

pub use call::Callable;
pub use combine::Either;
pub use continue_as_new::ContinueAsNew;
use parking_lot::MutexGuard;
use serde::Serialize;
pub use step::Step;
use uuid::Uuid;
pub use wait::Waitable;

use crate::{
    Event, ExecutionId, HistoryEvent, InstanceId, Parent, Payload, Result, Timestamp, limits,
    replay::{Shared, State},
};

/// An orchestration's only way to the outside world. It is cheap to clone.
///
/// After a crash the orchestration is run again from its start, and each step that it has already taken
/// gives its recorded outcome. So it must take the same steps each time: it awaits only what comes from
/// here, and gets the time and random values from here too. Anything else belongs in an activity.
#[derive(Clone)]
pub struct Context(Arc<Shared>);

impl Context {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self(shared)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    /// Calls an [`Activity`](crate::Activity) or a sub-[`Orchestration`](crate::Orchestration).
    ///
    /// The step is scheduled by this call, not by awaiting it, and runs on, retries included, if its future
    /// is dropped.
    pub fn call<C: Callable>(&self, callee: C, input: C::Input) -> Step<Result<C::Output>> {
        callee.schedule(self, input)
    }

    /// Sleeps, for years if need be, with no worker holding on to the instance. Dropping the future
    /// withdraws the timer.
    pub fn sleep(&self, duration: Duration) -> Step<()> {
        self.sleep_until(self.now() + duration)
    }

    /// Sleeps until an instant. One that is past ends the sleep in the next turn.
    pub fn sleep_until(&self, instant: impl Into<Timestamp>) -> Step<()> {
        let fire_at = instant.into();
        let cell = self.state().sleep(fire_at);
        Step::new(self, cell, "".into(), |_, _| ())
    }

    /// Waits for an event, and gives a `Result<T>`. With [`Event::timeout`] it gives a `Result<Option<T>>`.
    /// It fails if the event's data is not a `T`.
    ///
    /// Events that come early are kept. Each satisfies one wait, the oldest for its name. Dropping the
    /// future withdraws the wait, and leaves the event for the next.
    pub fn wait<W: Waitable>(&self, event: W) -> Step<Result<W::Output>> {
        event.subscribe(self)
    }

    /// Sends an event to an instance, once this turn is committed. It is dropped if that instance does not
    /// exist or has ended. This fails only if an argument breaks a limit.
    pub fn send<T: Serialize>(&self, instance: impl AsRef<str>, event: Event<T>, data: T) -> Result<()> {
        let instance = InstanceId::new(instance)?;
        let name = event.into_name().into_owned();
        limits::check_name("the event's name", &name)?;
        let data = Payload::encode(format_args!("the data of event {name:?}"), &data)?;
        let mut state = self.state();
        let step = state.next_step();
        state.act(HistoryEvent::EventSent { step, instance, name, data });
        Ok(())
    }

    /// Sets a status of up to 64 KiB for clients to read. It lasts through continue-as-new and the end.
    pub fn set_custom_status<T: Serialize + ?Sized>(&self, status: &T) -> Result<()> {
        let status = Payload::encode_within("the custom status", status, limits::CUSTOM_STATUS_BYTES)?;
        self.state().custom_status = Some(status);
        Ok(())
    }

    /// Clears the custom status.
    pub fn clear_custom_status(&self) {
        self.state().custom_status = Some(Payload::default());
    }

    /// The time when the current turn began. It is the same on every replay, and never runs backwards.
    pub fn now(&self) -> Timestamp {
        self.state().now
    }

    /// A new UUID that is the same on every replay. It follows from the execution's id, so it is no secret.
    pub fn uuid(&self) -> Uuid {
        let mut state = self.state();
        state.draws += 1;
        Uuid::new_v5(&Uuid::from_u128(self.execution_id().bits()), &state.draws.to_be_bytes())
    }

    /// 64 random bits that are the same on every replay. Seed a generator with them for other
    /// distributions. They are no secret either.
    pub fn random(&self) -> u64 {
        // The bits that a UUID fixes lie at different places in its halves.
        let (high, low) = self.uuid().as_u64_pair();
        high ^ low
    }

    /// The instance's id.
    pub fn instance_id(&self) -> &InstanceId {
        &self.0.identity.instance
    }

    /// The execution's id, which changes with each continue-as-new.
    pub fn execution_id(&self) -> ExecutionId {
        self.0.identity.execution
    }

    /// The orchestration's name.
    pub fn name(&self) -> &str {
        &self.0.identity.name
    }

    /// The version that the instance was started with.
    pub fn version(&self) -> Option<&str> {
        self.0.identity.version.as_deref()
    }

    /// The step that started this instance, if it is a sub-orchestration.
    pub fn parent(&self) -> Option<&Parent> {
        self.0.identity.parent.as_ref()
    }

    /// Whether this code has run before. Use it to keep logs quiet, and never to choose a step.
    pub fn is_replaying(&self) -> bool {
        self.state().replaying
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Context").field(&self.0.identity).finish()
    }
}

/// Keeps [`Callable`] and [`Waitable`] closed, so that they can grow.
mod sealed {
    pub trait Sealed {}
}
