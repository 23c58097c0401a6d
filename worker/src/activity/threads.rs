//! Runs blocking and CPU-bound activities on threads of the worker's own.
//!
//! An activity is claimed only with a slot of its pool, and keeps that until its thread returns. So nothing
//! ever waits here, and the slots are the bound on the threads.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use outlast_core::{Failure, Payload, Result};
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;
use tracing::Span;

use super::{ActivityContext, Interruption};

/// How long a thread stays without work.
const IDLE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pool {
    Blocking,
    Cpu,
}

#[derive(Default)]
pub(crate) struct Threads {
    pools: [(Mutex<State>, Condvar); 2],
    /// A paused clock waits for the runtime's blocking threads, and for no others.
    pub(crate) uses_runtime: AtomicBool,
}

#[derive(Default)]
struct State {
    /// There is an idle thread for each.
    jobs: VecDeque<Job>,
    idle: usize,
}

impl Threads {
    /// Dropping the future leaves `code` to run on, with its permits.
    pub(crate) async fn run(
        self: Arc<Self>,
        pool: Pool,
        context: ActivityContext,
        code: impl FnOnce(ActivityContext) -> Result<Payload> + Send + 'static,
    ) -> Result<Payload> {
        // They are gone if an interceptor has kept its `Next` past the attempt's end.
        let permits = context.0.permits.get().and_then(Weak::upgrade).ok_or(Interruption::TimedOut)?;
        let (span, runtime, (done, outcome)) =
            (Span::current(), context.0.runtime.clone(), oneshot::channel());
        self.start(
            pool,
            Box::new(move || {
                let _entered = runtime.enter();
                let outcome = catch_unwind(AssertUnwindSafe(move || span.in_scope(|| code(context))));
                drop(permits);
                let _ = done.send(outcome);
            }),
        )?;
        outcome.await.map_err(|_| Interruption::Shutdown)?.unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn start(self: Arc<Self>, pool: Pool, job: Job) -> Result<()> {
        if self.uses_runtime.load(Relaxed) {
            tokio::task::spawn_blocking(job);
            return Ok(());
        }
        {
            let (state, work) = &self.pools[pool as usize];
            let mut state = state.lock();
            if state.idle > state.jobs.len() {
                state.jobs.push_back(job);
                work.notify_one();
                return Ok(());
            }
        }
        let name = if pool == Pool::Cpu { "outlast-cpu" } else { "outlast-block" };
        let serve = move || {
            job();
            self.serve(pool);
        };
        match thread::Builder::new().name(name.to_owned()).spawn(serve) {
            Ok(_) => Ok(()),
            Err(error) => {
                Err(Failure::from(std::io::Error::other(format!("cannot start a thread: {error}"))))
            }
        }
    }

    fn serve(&self, pool: Pool) {
        let (state, work) = &self.pools[pool as usize];
        let mut state = state.lock();
        loop {
            while let Some(job) = state.jobs.pop_front() {
                MutexGuard::unlocked(&mut state, job);
            }
            state.idle += 1;
            let has_timed_out = work.wait_for(&mut state, IDLE).timed_out();
            state.idle -= 1;
            if has_timed_out && state.jobs.is_empty() {
                return;
            }
        }
    }
}
