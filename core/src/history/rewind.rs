//! Where to cut a history for a rewind or a rerun, and what must then be sent again. It is pure.
//!
//! A history only grows, so a rewind removes nothing. It adds a `Rewound` event, which declares a stretch
//! before it undone, and replay passes over that stretch.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use minicbor::{Decode, Encode};

use super::{HistoryEvent, Role, TimerOrigin};
use crate::{ExecutionId, Failure, Timestamp, replay::child_id};

/// A stretch of events that no longer count, by their numbers from 0. `end` is the first after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Undone {
    #[n(0)]
    pub(crate) start: u64,
    #[n(1)]
    pub(crate) end: u64,
}

impl Undone {
    /// One for each rewind in `history`.
    pub fn of(history: &[HistoryEvent]) -> Vec<Self> {
        let stretch = |(end, event): (u64, &HistoryEvent)| match event {
            HistoryEvent::Rewound { undone, .. } => Some(Self { start: end.saturating_sub(*undone), end }),
            _ => None,
        };
        (0..).zip(history).filter_map(stretch).collect()
    }

    /// Whether the event with this number lies in one of the stretches.
    pub fn covers(stretches: &[Self], event: u64) -> bool {
        stretches.iter().any(|stretch| (stretch.start..stretch.end).contains(&event))
    }
}

/// A whole history, as replay sees it.
pub(crate) struct Timeline<'a> {
    history: &'a [HistoryEvent],
    /// The events that count, with their places. The copies after a rewind are left out.
    live: Vec<(usize, &'a HistoryEvent)>,
}

impl<'a> Timeline<'a> {
    pub(crate) fn new(history: &'a [HistoryEvent]) -> Self {
        let (undone, mut is_copy) = (Undone::of(history), false);
        let counts = |&(at, event): &(usize, &HistoryEvent)| {
            let counts = !Undone::covers(&undone, at as u64);
            match event {
                HistoryEvent::Rewound { .. } if counts => is_copy = true,
                HistoryEvent::TurnStarted { .. } if counts => is_copy = false,
                _ => return counts && !(is_copy && event.role() != Role::Note),
            }
            true
        };
        Self { history, live: history.iter().enumerate().filter(counts).collect() }
    }

    /// The places of the events that count, in order.
    pub(crate) fn places(&self) -> impl Iterator<Item = usize> {
        self.live.iter().map(|&(place, _)| place)
    }

    /// The place of the first event to undo, so that the step which made the execution fail is open again.
    pub(crate) fn before_failure(&self) -> usize {
        let closing = self.history.len().saturating_sub(1);
        let Some((&(_, HistoryEvent::Failed { failure }), before)) = self.live.split_last() else {
            return closing;
        };
        let (mut retried, mut deadlines) = (HashSet::new(), HashSet::new());
        for (_, event) in before {
            match event {
                HistoryEvent::TimerCreated { origin: TimerOrigin::Retry { step }, .. } => {
                    retried.insert(*step)
                }
                HistoryEvent::TimerCreated { step, origin: TimerOrigin::ActivityTimeout { .. }, .. } => {
                    deadlines.insert(*step)
                }
                _ => false,
            };
        }
        // For an event that fails a call for good, whether the execution ended with that very failure.
        let blame = |event: &HistoryEvent| match event {
            HistoryEvent::ActivityFailed { step, failure: own, .. }
            | HistoryEvent::ChildFailed { step, failure: own, .. }
            | HistoryEvent::OperationFailed { step, failure: own }
                if !retried.contains(step) =>
            {
                Some(failure.comes_from(own))
            }
            HistoryEvent::TimerFired { step } if deadlines.contains(step) => {
                Some(failure.kind() == Failure::TIMEOUT)
            }
            _ => None,
        };
        let up_to = before
            .iter()
            .rposition(|(_, event)| blame(event) == Some(true))
            .map_or(before.len(), |at| at + 1);
        // The code did nothing in this stretch, so the other failures in it can be undone at no cost.
        let quiet = before[..up_to]
            .iter()
            .rev()
            .take_while(|(_, event)| matches!(event.role(), Role::Input | Role::Note));
        let failed = quiet.filter(|(_, event)| blame(event).is_some()).last();
        // If no step failed, the code did by itself, and gets its last news again.
        failed.or_else(|| before.iter().rfind(|(_, event)| runs_code(event))).map_or(closing, |&(at, _)| at)
    }

    /// How many events a rerun keeps, so that `step` has been scheduled and nothing has happened since.
    pub(crate) fn after_scheduling(&self, step: u32) -> Option<usize> {
        let is_rerunnable = |event: &HistoryEvent| event.new_step() == Some(step) && has_outcome(event);
        let from = self.live.iter().position(|(_, event)| is_rerunnable(event))?;
        let same_run = self.live[from..].iter().take_while(|(_, event)| {
            matches!(event.role(), Role::Action | Role::Marker)
                || matches!(event, HistoryEvent::TimerCancelled { .. })
        });
        let &(last, event) = same_run.filter(|(_, event)| event.role() != Role::Note).last()?;
        // Code that ended without awaiting the step would end again at once.
        let is_closing = matches!(event, HistoryEvent::Completed { .. } | HistoryEvent::Failed { .. })
            || event.hands_over();
        (!is_closing).then_some(last + 1)
    }

    /// Whether the code holds a lock, or waits for one, before `cut`. It cannot go on from there, because the lock
    /// was given up, and others may have changed what it had read.
    pub(crate) fn is_locked_at(&self, cut: usize) -> bool {
        let before = self.live.iter().rev().filter(|(place, _)| *place < cut);
        let mut turns = before.filter_map(|(_, event)| match event {
            HistoryEvent::LockRequested { .. } => Some(true),
            HistoryEvent::LockReleased { .. } => Some(false),
            _ => None,
        });
        turns.next().unwrap_or(false)
    }

    /// The events that undo everything from `cut` on. Results and events from there are delivered again.
    pub(crate) fn rewind(&self, cut: usize, at: Timestamp, seed: ExecutionId) -> Vec<HistoryEvent> {
        let mut open = self.open_at(cut, at, seed);
        let mut rolled_back = HashSet::new();
        let (mut news, mut lineage) = (Vec::new(), Lineage::new(open.values()));
        let since = self.live.iter().filter(|(place, _)| *place >= cut).map(|&(_, event)| event);
        for event in since.chain(self.undelivered()) {
            lineage.follow(event);
            let mut event = event.clone();
            let is_kept = match &mut event {
                HistoryEvent::ActivityCompleted { step, .. } | HistoryEvent::ChildCompleted { step, .. } => {
                    *step = lineage.origin(*step);
                    open.remove(&(*step, false)).is_some()
                }
                HistoryEvent::OperationCompleted { step, .. } => open.remove(&(*step, false)).is_some(),
                HistoryEvent::OperationFailed { step, failure } => {
                    rolled_back.extend((failure.kind() != Failure::OUTCOME_LOST).then_some(*step));
                    false
                }
                HistoryEvent::ReceiptArrived { step, .. } => open.remove(&(*step, true)).is_some(),
                HistoryEvent::EventRaised { .. } | HistoryEvent::CancelRequested {} => true,
                _ => false,
            };
            news.extend(is_kept.then_some(event));
        }
        // An operation is sent again only if it is known to have failed, so that none takes effect twice.
        for (&(step, _), event) in &mut open {
            if matches!(event, HistoryEvent::EntityCalled { .. }) && !rolled_back.contains(&step) {
                let text = "the operation was under way when the instance failed, and its outcome is lost";
                let failure = Failure::new(Failure::OUTCOME_LOST, text).permanent();
                *event = HistoryEvent::OperationFailed { step, failure };
            }
        }
        let rewound = rewound(self.history, (self.history.len() - cut) as u64, at, seed);
        [rewound].into_iter().chain(news).chain(open.into_values()).collect()
    }

    /// The news that the last rewind was to deliver again, if the execution ended before it came.
    fn undelivered(&self) -> VecDeque<&'a HistoryEvent> {
        let last = self.history.iter().rposition(|event| matches!(event, HistoryEvent::Rewound { .. }));
        let mut after = self.history[last.unwrap_or(self.history.len())..].iter();
        let copies = after.by_ref().take_while(|event| !matches!(event, HistoryEvent::TurnStarted { .. }));
        let mut news: VecDeque<_> = copies.filter(|event| event.role() == Role::Input).collect();
        for event in after {
            if let Some(at) = news.iter().position(|copy| *copy == event) {
                news.remove(at);
            }
        }
        news
    }

    /// The events that follow the first `kept` in a rerun.
    pub(crate) fn rerun(&self, kept: usize, at: Timestamp, seed: ExecutionId) -> Vec<HistoryEvent> {
        let open = self.open_at(kept, at, seed);
        [rewound(&self.history[..kept], 0, at, seed)].into_iter().chain(open.into_values()).collect()
    }

    /// What has no outcome before `cut`, by step and by whether it is a receipt, ready to send again at `now`.
    fn open_at(&self, cut: usize, now: Timestamp, seed: ExecutionId) -> BTreeMap<(u32, bool), HistoryEvent> {
        let (mut open, mut clock) = (BTreeMap::new(), Timestamp::EPOCH);
        for &(_, event) in self.live.iter().take_while(|(place, _)| *place < cut) {
            match *event {
                HistoryEvent::TurnStarted { at } => clock = at,
                _ if event.imprint().is_some_and(|imprint| imprint.is_detached) => {}
                HistoryEvent::ActivityScheduled { step, .. }
                | HistoryEvent::ChildScheduled { step, .. }
                | HistoryEvent::EntityCalled { step, .. }
                | HistoryEvent::TimerCreated { step, .. } => _ = open.insert((step, false), (clock, event)),
                HistoryEvent::ReceiptRequested { step } => _ = open.insert((step, true), (clock, event)),
                HistoryEvent::ReceiptArrived { step, .. } => _ = open.remove(&(step, true)),
                HistoryEvent::StepCancelled { step, .. } => _ = open.insert((step, false), (clock, event)),
                _ => _ = event.ended_step().and_then(|step| open.remove(&(step, false))),
            }
        }
        open.into_iter()
            .map(|(key, (since, event))| (key, own(afresh(event.clone(), since, now), seed)))
            .collect()
    }
}

/// Traces later attempts back to where their call stood at the cut, so that a call which has succeeded since, in
/// whichever attempt, is not made again.
struct Lineage {
    /// For each pause and each later attempt, the step that was open at the cut.
    origins: HashMap<u32, u32>,
    /// Set if the last event ended a pause. The next attempt comes straight after that.
    resumed: Option<u32>,
}

impl Lineage {
    fn new<'a>(open: impl Iterator<Item = &'a HistoryEvent>) -> Self {
        let pause = |event: &HistoryEvent| match *event {
            HistoryEvent::TimerCreated { step, origin: TimerOrigin::Retry { .. }, .. } => Some((step, step)),
            _ => None,
        };
        Self { origins: open.filter_map(pause).collect(), resumed: None }
    }

    fn origin(&self, step: u32) -> u32 {
        self.origins.get(&step).copied().unwrap_or(step)
    }

    fn follow(&mut self, event: &HistoryEvent) {
        match (event, self.resumed.take()) {
            (HistoryEvent::TimerCreated { step, origin: TimerOrigin::Retry { step: failed }, .. }, _) => {
                self.origins.insert(*step, self.origin(*failed));
            }
            (HistoryEvent::TimerFired { step }, _) => self.resumed = self.origins.get(step).copied(),
            (_, Some(origin)) => self.origins.extend(event.new_step().map(|step| (step, origin))),
            _ => {}
        }
    }
}

fn rewound(before: &[HistoryEvent], undone: u64, at: Timestamp, seed: ExecutionId) -> HistoryEvent {
    let last_step = before.iter().filter_map(HistoryEvent::new_step).max().unwrap_or(0);
    HistoryEvent::Rewound { at, undone, last_step, seed }
}

fn has_outcome(action: &HistoryEvent) -> bool {
    use HistoryEvent::{ActivityScheduled, ChildScheduled, EntityCalled, TimerCreated};
    matches!(
        action,
        ActivityScheduled { .. } | ChildScheduled { .. } | TimerCreated { .. } | EntityCalled { .. }
    )
}

pub(super) fn runs_code(event: &HistoryEvent) -> bool {
    event.role() == Role::Input || matches!(event, HistoryEvent::TurnStarted { .. })
}

/// A call has all its attempts and all its time again. One that was cancelled is not made again.
fn afresh(mut event: HistoryEvent, since: Timestamp, now: Timestamp) -> HistoryEvent {
    match &mut event {
        HistoryEvent::ActivityScheduled { attempt, .. } | HistoryEvent::ChildScheduled { attempt, .. } => {
            *attempt = 1
        }
        HistoryEvent::TimerCreated { fire_at, origin: TimerOrigin::ActivityTimeout { .. }, .. } => {
            // The client's clock may be behind the orchestration's.
            *fire_at = now.max(since) + fire_at.since(since);
        }
        HistoryEvent::StepCancelled { step, child } => {
            let (step, failure) = (*step, Failure::cancelled("the step"));
            return match child {
                Some(_) => HistoryEvent::ChildFailed { step, failure, unstarted: false },
                None => HistoryEvent::activity_ended(step, Err(failure), Default::default()),
            };
        }
        _ => {}
    }
    event
}

/// In a history that began as a copy, a child's generated id is taken by the original's child.
fn own(mut copy: HistoryEvent, execution: ExecutionId) -> HistoryEvent {
    if let HistoryEvent::ChildScheduled { step, instance, .. } = &mut copy
        && let Some(seed) = instance.split_once(':').and_then(|(seed, _)| u128::from_str_radix(seed, 16).ok())
        && *instance == child_id(ExecutionId::first(seed).numbered(seed as u32), *step)
    {
        *instance = child_id(execution, *step);
    }
    copy
}
