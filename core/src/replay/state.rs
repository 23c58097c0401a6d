//! What a running orchestration and its machine share: the open steps, and the cells that futures await.
//!
//! Retries live here and not in the futures, so that they go on whether or not anything polls the step.

use std::{
    collections::{HashMap, VecDeque},
    task::{Poll, Waker},
    time::Duration,
};

use parking_lot::Mutex;

use super::mailbox::{Letter, Mailbox};
use crate::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Parent, Payload, RetryPolicy, TimerOrigin, Timestamp,
    UnreadEvent,
};

/// Which execution a machine runs.
#[derive(Clone, Debug)]
pub struct Identity {
    pub(crate) instance: InstanceId,
    pub(crate) execution: ExecutionId,
    pub(crate) name: String,
    pub(crate) version: Option<String>,
    pub(crate) parent: Option<Parent>,
}

impl Identity {
    /// The current execution of an instance.
    pub fn new(instance: InstanceId, record: &crate::format::Record) -> Self {
        let (name, version, parent) = (record.name.clone(), record.version.clone(), record.parent.clone());
        Self { instance, execution: record.execution, name, version, parent }
    }

    /// The id for a child that was given none.
    pub(crate) fn child_id(&self, step: u32) -> InstanceId {
        InstanceId::generated(format!("{}:{step}", self.execution))
    }
}

pub(crate) struct Shared {
    pub(crate) identity: Identity,
    pub(crate) state: Mutex<State>,
}

/// Cells are numbered in the order that they were made, which is the order that waits are served in.
pub(crate) type CellId = u64;

/// How a step ended.
#[derive(Debug)]
pub(crate) enum Outcome {
    Returned(Payload),
    Failed(Failure),
    Elapsed,
    Arrived(Letter),
}

/// The meeting place of one future and its outcome.
#[derive(Default)]
struct Cell {
    outcome: Option<Outcome>,
    waker: Option<Waker>,
    /// The timer and the event that it waits for, to withdraw when it is settled or dropped.
    timer: Option<u32>,
    event: Option<String>,
}

/// A step that the history has no outcome for.
enum Open {
    Activity(CellId, Option<Box<Retry>>),
    Child(CellId, Option<Box<Retry>>),
    Timer(CellId),
    Backoff(CellId, Box<Retry>),
}

struct Retry {
    policy: RetryPolicy,
    /// The event that scheduled the last attempt.
    call: HistoryEvent,
    attempt: u32,
    first_at: Timestamp,
}

/// A request to continue as new.
pub(crate) struct Continuation {
    pub(crate) input: Payload,
    pub(crate) keeps_events: bool,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) now: Timestamp,
    pub(crate) replaying: bool,
    /// How many random values the code has drawn.
    pub(crate) draws: u64,
    /// The custom status, if this execution has set or cleared it.
    pub(crate) custom_status: Option<Payload>,
    pub(crate) continuation: Option<Continuation>,
    /// What the code has done and the history has yet to confirm or record.
    pub(super) actions: VecDeque<HistoryEvent>,
    /// Timers that nothing waits for any more.
    pub(super) withdrawn: Vec<u32>,
    /// How many futures have been polled and are still waiting.
    pub(super) parked: usize,
    pub(super) open_activities: usize,
    pub(super) mailbox: Mailbox,
    steps: u32,
    cells_made: CellId,
    cells: HashMap<CellId, Cell>,
    open: HashMap<u32, Open>,
}

impl State {
    pub(crate) fn next_step(&mut self) -> u32 {
        self.steps += 1;
        self.steps
    }

    /// Records an action that has no outcome.
    pub(crate) fn act(&mut self, action: HistoryEvent) {
        self.actions.push_back(action);
    }

    /// A cell for a step that was refused before it was scheduled.
    pub(crate) fn refused(&mut self, failure: Failure) -> CellId {
        self.cell(Cell { outcome: Some(Outcome::Failed(failure)), ..Cell::default() })
    }

    /// Schedules the activity or the child that `call` describes.
    pub(crate) fn call(&mut self, step: u32, call: HistoryEvent, policy: Option<RetryPolicy>) -> CellId {
        let cell = self.cell(Cell::default());
        let first_at = self.now;
        let retry = policy.map(|policy| Box::new(Retry { policy, call: call.clone(), attempt: 1, first_at }));
        self.attempt(step, call, cell, retry);
        cell
    }

    pub(crate) fn sleep(&mut self, fire_at: Timestamp) -> CellId {
        let cell = self.cell(Cell::default());
        self.time_out(cell, fire_at, TimerOrigin::Sleep);
        cell
    }

    pub(crate) fn wait(&mut self, name: &str, timeout: Option<Duration>) -> CellId {
        let cell = self.cell(Cell { event: Some(name.to_owned()), ..Cell::default() });
        match (self.mailbox.wait(name, cell), timeout) {
            (Some(letter), _) => self.settle(cell, Outcome::Arrived(letter)),
            (None, Some(timeout)) => {
                self.time_out(cell, self.now + timeout, TimerOrigin::EventTimeout { name: name.to_owned() });
            }
            (None, None) => {}
        }
        cell
    }

    pub(crate) fn poll(&mut self, id: CellId, waker: &Waker) -> Poll<Outcome> {
        let Some(cell) = self.cells.get_mut(&id) else { return Poll::Pending };
        if let Some(outcome) = cell.outcome.take() {
            self.cells.remove(&id);
            return Poll::Ready(outcome);
        }
        if cell.waker.replace(waker.clone()).is_none() {
            self.parked += 1;
        }
        Poll::Pending
    }

    /// The future is dropped. An event that it was given and never read goes to the next wait.
    pub(crate) fn abandon(&mut self, id: CellId) {
        self.unhook(id);
        if let Some(Cell { outcome: Some(Outcome::Arrived(letter)), .. }) = self.cells.remove(&id) {
            self.offer(letter);
        }
    }

    /// Whether `input` is news: an event, or the first outcome of an open call.
    pub(super) fn expects(&self, input: &HistoryEvent) -> bool {
        match input {
            HistoryEvent::ActivityCompleted { step, .. } | HistoryEvent::ActivityFailed { step, .. } => {
                matches!(self.open.get(step), Some(Open::Activity(..)))
            }
            HistoryEvent::ChildCompleted { step, .. } | HistoryEvent::ChildFailed { step, .. } => {
                matches!(self.open.get(step), Some(Open::Child(..)))
            }
            other => matches!(other, HistoryEvent::EventRaised { .. }),
        }
    }

    pub(super) fn is_open(&self, step: u32) -> bool {
        self.open.contains_key(&step)
    }

    pub(super) fn deliver(&mut self, identity: &Identity, input: HistoryEvent) {
        let (step, outcome, progress) = match input {
            HistoryEvent::EventRaised { name, data } => {
                let letter = self.mailbox.stamp(UnreadEvent { name, data });
                return self.offer(letter);
            }
            HistoryEvent::ActivityCompleted { step, output }
            | HistoryEvent::ChildCompleted { step, output } => (step, Outcome::Returned(output), None),
            HistoryEvent::ActivityFailed { step, failure, progress } => {
                (step, Outcome::Failed(failure), Some(progress))
            }
            HistoryEvent::ChildFailed { step, failure } => (step, Outcome::Failed(failure), None),
            HistoryEvent::TimerFired { step } => (step, Outcome::Elapsed, None),
            _ => return,
        };
        let Some(open) = self.open.remove(&step) else { return };
        self.open_activities -= usize::from(matches!(open, Open::Activity(..)));
        match open {
            Open::Activity(cell, Some(retry)) | Open::Child(cell, Some(retry)) => {
                self.back_off_or_settle(step, cell, retry, outcome, progress);
            }
            Open::Activity(cell, None) | Open::Child(cell, None) | Open::Timer(cell) => {
                self.settle(cell, outcome)
            }
            Open::Backoff(cell, retry) => self.try_again(identity, cell, retry),
        }
    }

    fn back_off_or_settle(
        &mut self,
        failed: u32,
        cell: CellId,
        mut retry: Box<Retry>,
        outcome: Outcome,
        last: Option<Payload>,
    ) {
        let delay = match &outcome {
            Outcome::Failed(failure) => {
                retry.policy.delay(retry.attempt, failure, self.now.since(retry.first_at))
            }
            _ => None,
        };
        let Some(delay) = delay else { return self.settle(cell, outcome) };
        if let (HistoryEvent::ActivityScheduled { progress, .. }, Some(last)) = (&mut retry.call, last) {
            *progress = last;
        }
        self.timer(self.now + delay, TimerOrigin::Retry { step: failed }, Open::Backoff(cell, retry));
    }

    fn try_again(&mut self, identity: &Identity, cell: CellId, mut retry: Box<Retry>) {
        let next = self.next_step();
        retry.attempt += 1;
        if let HistoryEvent::ChildScheduled { step, instance, .. } = &mut retry.call
            && *instance == identity.child_id(*step)
        {
            *instance = identity.child_id(next);
        }
        if let HistoryEvent::ActivityScheduled { step, attempt, .. }
        | HistoryEvent::ChildScheduled { step, attempt, .. } = &mut retry.call
        {
            (*step, *attempt) = (next, retry.attempt);
        }
        self.attempt(next, retry.call.clone(), cell, Some(retry));
    }

    fn attempt(&mut self, step: u32, call: HistoryEvent, cell: CellId, retry: Option<Box<Retry>>) {
        let is_activity = matches!(call, HistoryEvent::ActivityScheduled { .. });
        self.open_activities += usize::from(is_activity);
        self.open
            .insert(step, if is_activity { Open::Activity(cell, retry) } else { Open::Child(cell, retry) });
        self.act(call);
    }

    fn timer(&mut self, fire_at: Timestamp, origin: TimerOrigin, open: Open) -> u32 {
        let step = self.next_step();
        self.open.insert(step, open);
        self.act(HistoryEvent::TimerCreated { step, fire_at, origin });
        step
    }

    fn time_out(&mut self, cell: CellId, fire_at: Timestamp, origin: TimerOrigin) {
        let step = self.timer(fire_at, origin, Open::Timer(cell));
        self.cells.entry(cell).and_modify(|cell| cell.timer = Some(step));
    }

    fn cell(&mut self, cell: Cell) -> CellId {
        self.cells_made += 1;
        self.cells.insert(self.cells_made, cell);
        self.cells_made
    }

    fn offer(&mut self, letter: Letter) {
        if let Some((cell, letter)) = self.mailbox.offer(letter) {
            self.settle(cell, Outcome::Arrived(letter));
        }
    }

    fn settle(&mut self, id: CellId, outcome: Outcome) {
        let waker = self.unhook(id);
        self.cells.entry(id).and_modify(|cell| cell.outcome = Some(outcome));
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// Makes sure that nothing else can settle the cell, and returns its waker.
    fn unhook(&mut self, id: CellId) -> Option<Waker> {
        let cell = self.cells.get_mut(&id)?;
        if let Some(step) = cell.timer.take().filter(|step| self.open.remove(step).is_some()) {
            self.withdrawn.push(step);
        }
        if let Some(name) = cell.event.take() {
            self.mailbox.withdraw(&name, id);
        }
        cell.waker.take().inspect(|_| self.parked -= 1)
    }
}
