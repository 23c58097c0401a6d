//! Calls of activities and children, through their attempts, pauses, timeouts and cancellation.
//!
//! They live here and not in the futures, so that they go on whether or not anything polls the step.

use std::time::Duration;

use super::{CellId, Outcome, State, state::Open};
use crate::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Payload, RetryPolicy, TimerOrigin, Timestamp,
    format::route,
};

/// How to make a call.
pub(crate) struct Plan {
    pub(crate) retry: Option<RetryPolicy>,
    pub(crate) total_timeout: Option<Duration>,
    pub(crate) is_shielded: bool,
}

/// A call that has no final outcome yet.
pub(super) struct Call {
    /// The attempt under way, or the timer of the pause.
    step: u32,
    child: Option<InstanceId>,
    retry: Option<Box<Retry>>,
    /// The timer of its total timeout, and the message for when that fires.
    deadline: Option<(u32, String)>,
    is_cancelled: bool,
}

struct Retry {
    policy: RetryPolicy,
    /// The event that scheduled the last attempt.
    event: HistoryEvent,
    attempt: u32,
    first_at: Timestamp,
    /// Whether each attempt is a child with a generated id.
    draws_ids: bool,
}

/// The id for a child that was given none.
pub(crate) fn child_id(seed: ExecutionId, step: u32) -> InstanceId {
    InstanceId::generated(format!("{seed}:{step}"))
}

impl State {
    pub(crate) fn child_id(&self, step: u32) -> InstanceId {
        child_id(self.seed, step)
    }

    /// Schedules the activity or the child that `event` describes.
    pub(crate) fn call(&mut self, step: u32, event: HistoryEvent, plan: Plan) -> CellId {
        let (cell, first_at) = (self.cell(plan.is_shielded), self.now);
        let retry = plan.retry.map(|policy| {
            let draws_ids = matches!(&event, HistoryEvent::ChildScheduled { instance, .. } if *instance == self.child_id(step));
            Box::new(Retry { policy, event: event.clone(), attempt: 1, first_at, draws_ids })
        });
        let limit = match (&event, plan.total_timeout) {
            (HistoryEvent::ActivityScheduled { name, .. }, Some(limit)) => Some((
                limit,
                format!("activity {name:?} had no result within its total timeout of {limit:?}"),
            )),
            _ => None,
        };
        let child = self.attempt(step, event, cell);
        let deadline = limit.map(|(limit, text)| {
            (self.timer(first_at + limit, TimerOrigin::ActivityTimeout { step }, Open::Deadline(cell)), text)
        });
        self.calls.insert(cell, Call { step, child, retry, deadline, is_cancelled: false });
        cell
    }

    /// The step and the id of the child that `cell` waits for.
    pub(crate) fn child(&self, cell: CellId) -> Option<(u32, InstanceId)> {
        self.calls.get(&cell).and_then(|call| Some((call.step, call.child.clone()?)))
    }

    /// Returns the child's id, if it is one.
    fn attempt(&mut self, step: u32, mut event: HistoryEvent, cell: CellId) -> Option<InstanceId> {
        if let HistoryEvent::ActivityScheduled { local: false, depth, .. } = &mut event {
            *depth = Some(route::depth(self.open_activities)).filter(|&depth| depth > 0);
        }
        let child = match &event {
            HistoryEvent::ChildScheduled { instance, .. } => Some(instance.clone()),
            _ => None,
        };
        if let HistoryEvent::ActivityScheduled { local: true, .. } = event {
            self.locals.insert(step, (event.clone(), false));
        }
        self.open_activities += usize::from(child.is_none());
        self.open.insert(step, if child.is_none() { Open::Activity(cell) } else { Open::Child(cell) });
        self.act(event);
        child
    }

    /// The attempt of step `failed` has ended.
    pub(super) fn attempt_ended(
        &mut self,
        failed: u32,
        cell: CellId,
        outcome: Outcome,
        last: Option<Payload>,
    ) {
        let Some(mut call) = self.calls.remove(&cell) else { return };
        let pause = match (&outcome, &mut call.retry) {
            (Outcome::Failed(failure), Some(retry)) if !call.is_cancelled => {
                if let (HistoryEvent::ActivityScheduled { progress, .. }, Some(last)) =
                    (&mut retry.event, last)
                {
                    *progress = last;
                }
                retry.policy.delay(retry.attempt, failure, self.now.since(retry.first_at))
            }
            _ => None,
        };
        let Some(pause) = pause else { return self.end_call(cell, &call, outcome) };
        call.step = self.timer(self.now + pause, TimerOrigin::Retry { step: failed }, Open::Backoff(cell));
        self.calls.insert(cell, call);
    }

    pub(super) fn try_again(&mut self, cell: CellId) {
        let Some(mut call) = self.calls.remove(&cell) else { return };
        let Some(retry) = &mut call.retry else { return };
        let next = self.next_step();
        retry.attempt += 1;
        match &mut retry.event {
            HistoryEvent::ChildScheduled { step, instance, attempt, .. } => {
                if retry.draws_ids {
                    *instance = self.child_id(next);
                }
                (*step, *attempt) = (next, retry.attempt);
            }
            HistoryEvent::ActivityScheduled { step, attempt, first_step, .. } => {
                first_step.get_or_insert(*step);
                (*step, *attempt) = (next, retry.attempt);
            }
            _ => {}
        }
        (call.step, call.child) = (next, self.attempt(next, retry.event.clone(), cell));
        self.calls.insert(cell, call);
    }

    /// An attempt under way is asked to stop, and its outcome is final. During a pause the call fails at once.
    pub(super) fn cancel_call(&mut self, cell: CellId, what: &str) {
        let Some(mut call) = self.calls.remove(&cell) else { return };
        if self.stop(&mut call) {
            self.calls.insert(cell, call);
        } else {
            self.end_call(cell, &call, Outcome::Failed(Failure::cancelled(what)));
        }
    }

    /// The total timeout has passed, so nothing waits for the attempt under way.
    pub(super) fn give_up_on(&mut self, cell: CellId) {
        let Some(mut call) = self.calls.remove(&cell) else { return };
        if self.stop(&mut call) {
            self.close_step(call.step);
        }
        let text = call.deadline.take().map(|(_, text)| text).unwrap_or_default();
        self.end_call(cell, &call, Outcome::Failed(Failure::new(Failure::TIMEOUT, text)));
    }

    /// Returns whether an attempt is under way.
    fn stop(&mut self, call: &mut Call) -> bool {
        if let Some(Open::Backoff(_)) = self.open.get(&call.step) {
            self.withdraw_timer(call.step);
            return false;
        }
        if !std::mem::replace(&mut call.is_cancelled, true) {
            self.locals.entry(call.step).and_modify(|(_, is_cancelled)| *is_cancelled = true);
            self.act(HistoryEvent::StepCancelled { step: call.step, child: call.child.clone() });
        }
        true
    }

    fn end_call(&mut self, cell: CellId, call: &Call, outcome: Outcome) {
        if let Some((timer, _)) = call.deadline {
            self.withdraw_timer(timer);
        }
        self.settle(cell, outcome);
    }

    /// After a rewind, each open call has all its attempts again.
    pub(super) fn renew_calls(&mut self, at: Timestamp) {
        for (event, _) in self.locals.values_mut() {
            if let HistoryEvent::ActivityScheduled { attempt, .. } = event {
                *attempt = 1;
            }
        }
        for call in self.calls.values_mut() {
            let is_pausing = matches!(self.open.get(&call.step), Some(Open::Backoff(_)));
            if let Some(retry) = &mut call.retry {
                (retry.attempt, retry.first_at) = (u32::from(!is_pausing), at);
            }
        }
    }

    /// A rerun gives the children that it starts again ids of their own.
    pub(super) fn rename_child(&mut self, step: u32, id: InstanceId) {
        if let Some(Open::Child(cell)) = self.open.get(&step)
            && let Some(call) = self.calls.get_mut(cell)
        {
            call.child = Some(id.clone());
            self.renamed.insert(step, id);
        }
    }
}
