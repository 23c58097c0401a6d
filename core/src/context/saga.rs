//! Undoing earlier steps when a later one fails.

use std::{fmt, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;

use super::{Callable, Context};
use crate::{Failure, Result};

type Compensation = Box<dyn FnOnce(&Context) -> BoxFuture<'static, Result<()>> + Send>;

/// A list of compensations, made by [`Context::saga`]. Clones share it.
///
/// ```
/// # use outlast_core::{Activity, Context, Result};
/// # const BOOK: Activity<String, u32> = Activity::new("book");
/// # const UNBOOK: Activity<u32, ()> = Activity::new("unbook");
/// async fn trip(ctx: Context, cities: Vec<String>) -> Result<()> {
///     let saga = ctx.saga();
///     saga.run(async {
///         for city in cities {
///             let booking = ctx.call(BOOK, city).await?;
///             saga.undo_with(UNBOOK, booking);
///         }
///         Ok(())
///     })
///     .await
/// }
/// ```
#[derive(Clone)]
pub struct Saga {
    context: Context,
    compensations: Arc<Mutex<Vec<Compensation>>>,
}

impl Context {
    /// An empty saga.
    pub fn saga(&self) -> Saga {
        Saga { context: self.shielded(), compensations: Arc::default() }
    }
}

impl Saga {
    /// Adds a call of an activity or a sub-orchestration, to make if the saga is undone. If a step can fail
    /// after it has had its effect, add its compensation before the step.
    pub fn undo_with<C>(&self, callee: C, input: C::Input)
    where
        C: Callable<Input: Send, Output: 'static> + Send + 'static,
    {
        self.compensations
            .lock()
            .push(Box::new(|context| context.call(callee, input).map(|done| done.map(drop)).boxed()));
    }

    /// Awaits `work`. If that fails, or is cancelled, this [undoes](Self::undo) the saga and gives the failure.
    /// Compensations that failed are added to its causes.
    pub async fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let failure = match work.await {
            Ok(value) => return Ok(value),
            Err(failure) => failure,
        };
        let undone = self.undo().await;
        Err(failure.and(undone.iter().map(|failure| format!("a compensation failed too: {failure}"))))
    }

    /// Makes the calls added so far, one at a time and the last first, even in a cancelled instance. One that
    /// fails does not stop the others. Gives the failures.
    #[must_use = "a compensation may have failed"]
    pub async fn undo(&self) -> Vec<Failure> {
        let (compensations, mut failures) = (std::mem::take(&mut *self.compensations.lock()), Vec::new());
        for compensation in compensations.into_iter().rev() {
            failures.extend(compensation(&self.context).await.err());
        }
        failures
    }
}

impl fmt::Debug for Saga {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Saga").field("compensations", &self.compensations.lock().len()).finish()
    }
}
