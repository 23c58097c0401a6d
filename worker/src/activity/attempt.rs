//! One attempt of an activity, queued or local: its state, its timeouts, and what its outcome comes to.

use std::{
    future::pending,
    panic::AssertUnwindSafe,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::FutureExt;
use outlast_core::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Payload, Priority, Result, Status, Terms,
    backend::{Key, Token},
    engine::{Record, Store, meters, panic_text},
};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::Notify,
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, Span};

use super::{ActivityContext, Interruption, Watchers, report::Report};
use crate::{
    registry::{Handler, Registry},
    scheduling::Permits,
};

/// An activity to run.
pub(crate) struct Call {
    pub(crate) execution: ExecutionId,
    /// An `ActivityScheduled` event.
    pub(crate) event: HistoryEvent,
    /// The calling instance's, for its memo and headers.
    pub(crate) terms: Terms,
}

/// A task's lease, and until when it is known to last.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub(super) key: Key,
    pub(super) token: Token,
    pub(super) start_by: Instant,
}

pub(super) struct Attempt {
    /// Under a host there is none.
    pub(super) store: Option<Store>,
    pub(super) instance: InstanceId,
    pub(super) execution: ExecutionId,
    pub(super) terms: Terms,
    /// A local activity has no task.
    pub(super) task: Option<Held>,
    pub(super) name: String,
    pub(super) step: u32,
    pub(super) idempotency_key: String,
    pub(super) number: u32,
    pub(super) priority: Priority,
    timeout: Option<Duration>,
    heartbeat_timeout: Option<Duration>,
    /// The last progress, and when the activity last showed that it is alive.
    pub(super) progress: Mutex<(Payload, Instant)>,
    pub(super) signal: Signal,
    pub(super) has_begun: AtomicBool,
    /// Why this release cannot read its input, if it cannot.
    pub(super) unreadable: OnceLock<String>,
    /// For a thread to hold as well. They are weak, since the user may keep the context.
    pub(super) permits: OnceLock<Weak<Permits>>,
    pub(super) runtime: Handle,
}

#[derive(Default)]
pub(super) struct Signal {
    pub(super) reason: OnceLock<Interruption>,
    pub(super) raised: Notify,
    pub(super) seen: AtomicBool,
}

/// An attempt, with the code to run and its input.
pub(super) struct Ready(pub(super) Arc<Attempt>, Handler<ActivityContext>, Payload);

/// Runs an activity for a host, which does all the rest.
pub(crate) async fn run_hosted(registry: &Registry, instance: &InstanceId, call: Call) -> Result<Payload> {
    let ready = Ready::new(registry, None, instance, call, None, None);
    match ready.map_err(|why| Failure::new(Failure::INVALID, why))?.run_in(&Span::current(), pending()).await
    {
        Some(HistoryEvent::ActivityCompleted { output, .. }) => Ok(output),
        Some(HistoryEvent::ActivityFailed { failure, .. }) => Err(failure),
        _ => Err(Interruption::Shutdown.into()),
    }
}

impl Ready {
    /// `stored` is the progress of an earlier delivery. The error says why this worker cannot run the call.
    pub(super) fn new(
        registry: &Registry,
        store: Option<&Store>,
        instance: &InstanceId,
        Call { execution, event, terms }: Call,
        task: Option<Held>,
        stored: Option<Payload>,
    ) -> Result<Self, String> {
        let idempotency_key = event.idempotency_key(execution).unwrap_or_default();
        let HistoryEvent::ActivityScheduled {
            step,
            name,
            input,
            attempt,
            progress,
            timeout,
            heartbeat_timeout,
            priority,
            ..
        } = event
        else {
            return Err("the task does not refer to an activity".to_owned());
        };
        let Some(handler) = registry.activities.get(&name).cloned() else {
            return Err(format!("activity {name:?} is not registered with the worker that has to run it"));
        };
        let attempt = Attempt {
            store: store.cloned(),
            instance: instance.clone(),
            execution,
            priority: priority.unwrap_or(terms.priority()),
            terms,
            task,
            name,
            step,
            idempotency_key,
            number: attempt,
            timeout,
            heartbeat_timeout,
            progress: (stored.unwrap_or(progress), Instant::now()).into(),
            signal: Signal::default(),
            has_begun: false.into(),
            unreadable: OnceLock::new(),
            permits: OnceLock::new(),
            runtime: Handle::current(),
        };
        Ok(Self(Arc::new(attempt), handler, input))
    }

    /// Runs it until it ends or `dropped` does. Gives the event to record, or `None` to hand the work back.
    pub(super) async fn run(
        self,
        permits: Permits,
        watchers: &Watchers,
        dropped: impl Future<Output = ()>,
    ) -> Option<HistoryEvent> {
        let (attempt, permits) = (self.0.clone(), permits.begin());
        if let Some(permits) = &permits {
            attempt.permits.get_or_init(|| Arc::downgrade(permits));
        }
        let report = Report::begin(&attempt, watchers);
        let event = self.run_in(&report.span, dropped).await;
        report.end(event.as_ref());
        event
    }

    async fn run_in(self, span: &Span, dropped: impl Future<Output = ()>) -> Option<HistoryEvent> {
        let Self(attempt, handler, input) = self;
        let was_cancelled = || {
            matches!(attempt.signal.reason.get(), Some(Interruption::Cancelled | Interruption::Terminated))
        };
        let work = async {
            if was_cancelled() {
                return Ok(Err(attempt.cancelled()));
            }
            let work = handler(ActivityContext(attempt.clone()), input).instrument(span.clone());
            let work = AssertUnwindSafe(work).catch_unwind();
            if attempt.timeout.or(attempt.heartbeat_timeout).is_none() {
                return work.await;
            }
            // In a task of its own, so that it times out even if it blocks its thread.
            tokio::select! {
                biased;
                joined = AbortOnDropHandle::new(tokio::spawn(work)) => match joined {
                    Ok(outcome) => outcome,
                    Err(_runtime_is_stopping) => pending().await,
                },
                failure = Box::pin(attempt.time_out()) => Ok(Err(failure)),
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = work => outcome,
            () = dropped => {
                // Code on a thread runs on, and may have started too late to hear why.
                attempt.interrupt(Interruption::Shutdown);
                return None;
            }
        };
        let outcome = outcome.unwrap_or_else(|panic| {
            Err(Failure::new(
                Failure::PANIC,
                format!("activity {:?} panicked: {}", attempt.name, panic_text(&*panic)),
            ))
        });
        let outcome = match outcome {
            Err(_) if attempt.unreadable.get().is_some() => return None,
            Err(_) if attempt.signal.seen.load(Relaxed) && was_cancelled() => Err(attempt.cancelled()),
            Err(_) if attempt.signal.seen.load(Relaxed) && !attempt.timed_out() => return None,
            outcome => outcome,
        };
        Some(HistoryEvent::activity_ended(attempt.step, outcome, attempt.progress.lock().0.clone()))
    }
}

impl Attempt {
    async fn time_out(&self) -> Failure {
        let (began, name) = (Instant::now(), &self.name);
        let text = loop {
            let left = |limit: Option<Duration>, since: Instant| {
                limit.map(|limit| (limit.saturating_sub(since.elapsed()), limit))
            };
            // A local activity may have waited for room, which is no silence of its own.
            let last_beat = self.progress.lock().1.max(began);
            match (left(self.timeout, began), left(self.heartbeat_timeout, last_beat)) {
                (Some((Duration::ZERO, limit)), _) => {
                    break format!("activity {name:?} ran past its timeout of {limit:?}");
                }
                (_, Some((Duration::ZERO, limit))) => {
                    break format!("activity {name:?} had no heartbeat for {limit:?}");
                }
                (whole, beat) => sleep(whole.into_iter().chain(beat).min().unwrap_or_default().0).await,
            }
        };
        // For any work that it has passed to other tasks or threads.
        self.interrupt(Interruption::TimedOut);
        Failure::new(Failure::TIMEOUT, text)
    }

    pub(super) fn cancelled(&self) -> Failure {
        Failure::cancelled(format_args!("activity {:?}", self.name))
    }

    fn timed_out(&self) -> bool {
        self.signal.reason.get() == Some(&Interruption::TimedOut)
    }

    pub(super) async fn interrupted(&self) -> Interruption {
        loop {
            let raised = self.signal.raised.notified();
            match self.signal.reason.get() {
                Some(&reason) => return reason,
                None => raised.await,
            }
        }
    }

    /// The first reason stands.
    pub(super) fn interrupt(&self, reason: Interruption) {
        if self.signal.reason.set(reason).is_ok() && reason == Interruption::LeaseLost && self.task.is_some()
        {
            meters::lost_lease("activity");
        }
        self.signal.raised.notify_waiters();
    }

    pub(super) async fn why_lost(&self) -> Interruption {
        let has_ended = |record: &Record| matches!(record.status(), Status::Terminated | Status::Failed);
        if self.is_terminated(has_ended).await { Interruption::Terminated } else { Interruption::LeaseLost }
    }

    /// Why its task is marked as cancelled.
    pub(super) async fn why_cancelled(&self) -> Interruption {
        if self.is_terminated(Record::was_cut_short).await {
            Interruption::Terminated
        } else {
            Interruption::Cancelled
        }
    }

    async fn is_terminated(&self, has_ended: impl Fn(&Record) -> bool) -> bool {
        let Some(store) = &self.store else { return false };
        match store.clone().patience(store.lease()).instance(&self.instance).await {
            Ok(None) => true,
            Ok(Some(stored)) => Record::read(&stored).is_ok_and(|record| {
                has_ended(&record) || record.is_purging() || !record.execution.same_start(self.execution)
            }),
            Err(_) => false,
        }
    }
}
