//! Running one case against a backend, and saying why it failed.

use std::{
    any::Any,
    fmt::{self, Display},
    panic::AssertUnwindSafe,
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use outlast_core::backend::{Backend, Chunk, Hub, StoreError, Written, async_trait};
use parking_lot::Mutex;

use crate::{catalogue, samples::fresh_hub, store::Store};

/// How long a case can go without a write before it counts as hung.
const CASE_TIMEOUT: Duration = Duration::from_secs(600);
/// How many times that a case may take which keeps writing, as a large one on a slow store does.
const MOST_TIMEOUTS: u32 = 4;
/// How long a case's leftover blocking work may hold up the next case.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);
/// The most characters of a failure's text that are kept.
const MOST_SEEN: usize = 2000;

type Open = dyn Fn(Hub) -> BoxFuture<'static, Result<Arc<dyn Backend>, String>> + Send + Sync;

/// The suite, bound to one backend. [`suite!`](crate::suite) calls it for each case.
#[derive(Clone)]
pub struct Suite(Arc<Open>);

/// A rule that a backend broke.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{case} failed on the hub {hub}\n  rule: {rule}\n  seen: {seen}")]
#[non_exhaustive]
pub struct Broken {
    /// The case that found it.
    pub case: String,
    /// The hub that holds what the case wrote.
    pub hub: Hub,
    /// The rule.
    pub rule: &'static str,
    /// What the backend did instead.
    pub seen: String,
}

/// What all the connections of one running case share.
pub(crate) struct Trial {
    pub(crate) open: Arc<Open>,
    /// The rule being checked. Any panic, error or timeout is laid at its door.
    pub(crate) rule: Mutex<&'static str>,
    /// When a write was last answered.
    pub(crate) last_write: Mutex<Instant>,
}

/// A connection that notes its writes, which tell a slow case from one that hangs.
pub(crate) struct Watched(pub(crate) Arc<dyn Backend>, pub(crate) Arc<Trial>);

#[async_trait]
impl outlast_core::backend::Layer for Watched {
    fn inner(&self) -> &dyn Backend {
        &*self.0
    }

    async fn write(&self, chunk: Chunk) -> Result<Written, StoreError> {
        let written = self.inner().write(chunk).await;
        *self.1.last_write.lock() = Instant::now();
        written
    }
}

impl Suite {
    /// The suite for the backend that `open` connects to.
    pub fn new<B, E, F>(open: impl Fn(Hub) -> F + Send + Sync + 'static) -> Self
    where
        B: Backend,
        E: Display,
        F: Future<Output = Result<B, E>> + Send + 'static,
    {
        let erase = |opened: Result<B, E>| match opened {
            Ok(backend) => Ok(Arc::new(backend) as Arc<dyn Backend>),
            Err(error) => Err(error.to_string()),
        };
        Self(Arc::new(move |hub| open(hub).map(erase).boxed()))
    }

    /// Runs the case with this name, such as `contract::guards::absent_holds_only_without_a_head`, on a
    /// fresh hub and a runtime of its own. It blocks until the case ends.
    ///
    /// # Panics
    ///
    /// If no case has the name, or no runtime can be started.
    pub fn run(&self, name: &str) -> Result<(), Broken> {
        let case = catalogue::find(name).unwrap_or_else(|| panic!("the suite has no case called {name:?}"));
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
        let runtime = runtime.expect("the suite could not start a runtime");
        let hub = fresh_hub();
        let (began, rule) = (Instant::now(), Mutex::new("A backend opens on a new hub."));
        let trial = Arc::new(Trial { open: self.0.clone(), rule, last_write: began.into() });
        let opening = Store::open(trial.clone(), hub.clone());
        let (report, outcome) = mpsc::sync_channel(1);
        runtime.spawn(async move { report.send(AssertUnwindSafe(opening.then(case)).catch_unwind().await) });
        // Timed from outside the runtime, which a faulty backend may have blocked.
        let seen = loop {
            let deadline =
                (*trial.last_write.lock() + CASE_TIMEOUT).min(began + MOST_TIMEOUTS * CASE_TIMEOUT);
            let left = deadline.saturating_duration_since(Instant::now());
            match outcome.recv_timeout(left) {
                Ok(outcome) => break outcome.err().map(|panic| describe(&*panic)),
                Err(mpsc::RecvTimeoutError::Timeout) if !left.is_zero() => {}
                Err(_) => break Some(format!("the case had not ended after {:?}", began.elapsed())),
            }
        };
        let rule = *trial.rule.lock();
        runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
        seen.map_or(Ok(()), |seen| Err(Broken { case: name.to_owned(), hub, rule, seen }))
    }
}

impl fmt::Debug for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Suite").finish_non_exhaustive()
    }
}

fn describe(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    let text = text.unwrap_or("a panic with no text");
    match text.char_indices().nth(MOST_SEEN) {
        Some((cut, _)) => format!("{}…", &text[..cut]),
        None => text.to_owned(),
    }
}
