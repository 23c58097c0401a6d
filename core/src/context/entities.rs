//! Signalling, calling and locking entities.

use serde::{Serialize, de::DeserializeOwned};

use super::{Callable, Context, Step, sealed::Sealed};
use crate::{InstanceId, Invalid, Result, Target, entity::lock_set};

/// Keeps entities to one orchestration, until it is dropped or the execution ends. [`Context::lock`] makes one.
#[must_use = "dropping it releases the entities"]
#[derive(Debug)]
pub struct Lock(Context);

impl Context {
    /// Sends an operation to an entity once this turn is committed, and does not wait for it. This fails only if
    /// an argument breaks a limit, or the entity is in a [lock](Self::lock) that has yet to be granted.
    pub fn signal<I: Serialize, O>(&self, target: Target<I, O>, input: I) -> Result<()> {
        let accepts_changed_input = target.accepts_changed_input;
        let (sent, mut state) = (target.with(&input)?, self.state());
        let sent = state.check_operation(sent, false)?;
        state.signal(sent);
        if accepts_changed_input {
            state.accept_changed_input_of_last_step();
        }
        Ok(())
    }

    /// Locks these entities, so that they run only this execution's operations and keep all others waiting.
    /// Dropping the future withdraws the request.
    ///
    /// Locks cannot deadlock. For that, an instance has one at a time, and meanwhile calls no other entity. It
    /// must also not wait for a child that calls these.
    pub fn lock<E: IntoIterator<Item: AsRef<str>>>(
        &self,
        entities: E,
    ) -> impl Future<Output = Result<Lock>> + use<E> {
        self.lock_checked(lock_set(entities))
    }

    fn lock_checked(
        &self,
        set: Result<Vec<InstanceId>, Invalid>,
    ) -> impl Future<Output = Result<Lock>> + use<> {
        let (checked, mut is_asked) = (set.and_then(|set| self.state().check_lock(set)), false);
        let cell = self.take(checked, |state, set| {
            is_asked = true;
            state.ask_lock(set, self.is_shielded)
        });
        let lock = is_asked.then(|| Lock(self.clone()));
        let granted = Step::new(self, cell, "".into(), |outcome, _| outcome.into_payload());
        async move {
            granted.await?;
            lock.ok_or_else(|| Invalid::malformed("the lock", "was refused").into())
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.0.state().release_lock();
    }
}

impl<I, O> Sealed for Target<I, O> {}

/// An operation cannot be called back, so a call that is cancelled still gives its true outcome.
impl<I: Serialize, O: DeserializeOwned> Callable for Target<I, O> {
    type Input = I;
    type Output = O;

    fn label(&self) -> &str {
        self.operation()
    }

    fn schedule(self, context: &Context, input: I) -> Step<Result<O>> {
        let accepts_changed_input = self.accepts_changed_input;
        let checked = self.with(&input).and_then(|sent| context.state().check_operation(sent, true));
        let name = checked.as_ref().map(|sent| sent.operation.clone()).unwrap_or_default();
        let cell = context.take(checked, |state, sent| {
            let cell = state.call_entity(sent, context.is_shielded);
            if accepts_changed_input {
                state.accept_changed_input_of_last_step();
            }
            cell
        });
        Step::of_call(context, cell, name.into(), |outcome, name| {
            Ok(outcome.into_payload()?.decode_as(format_args!("the result of operation {name:?}"))?)
        })
    }
}
