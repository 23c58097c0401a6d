//! Seeing a request to cancel, cleaning up after it, and asking another instance to cancel.

use super::{Context, Step};
use crate::{HistoryEvent, InstanceId, Result};

/// When an instance is asked to cancel, so is each step that its code still holds: sleeps and waits fail with
/// [`Failure::CANCELLED`](crate::Failure::CANCELLED), and activities and children are asked to stop. Every later
/// step fails at once, unless it is [shielded](Self::shielded). If the code returns such a failure, the
/// instance ends as cancelled. It is also free to return anything else. A call of an entity cannot be stopped, and
/// gives its true outcome.
impl Context {
    /// Whether the instance has been asked to cancel.
    pub fn is_cancelled(&self) -> bool {
        self.state().is_cancelling
    }

    /// Waits until the instance is asked to cancel.
    pub fn cancelled(&self) -> Step<()> {
        let cell = self.state().wait_for_cancel();
        Step::new(self, cell, "".into(), |_, _| ())
    }

    /// A context whose steps are taken and run on whether or not the instance is cancelled. Use it to clean
    /// up, and for steps that must not be left half done.
    #[must_use]
    pub fn shielded(&self) -> Self {
        Self { is_shielded: true, ..self.clone() }
    }

    /// Asks an instance to cancel, once this turn is committed. Nothing happens if it does not exist or has
    /// ended. This fails only if the id breaks a limit.
    pub fn cancel(&self, instance: impl AsRef<str>) -> Result<()> {
        let (instance, mut state) = (InstanceId::new(instance)?, self.state());
        let step = state.next_step();
        state.act(HistoryEvent::CancelSent { step, instance });
        Ok(())
    }
}
