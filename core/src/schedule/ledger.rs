//! What a schedule remembers, and how its policies decide which times become runs.

use std::{collections::VecDeque, time::Duration};

use minicbor::{Decode, Encode};

use super::{
    Cadence, Missed, Overlap, Schedule, ScheduledRun,
    calendar::{Calendar, TICK},
    run::Outcomes,
    spec::refuse,
};
use crate::{
    ExecutionId, Failure, InstanceId, Invalid, Payload, Timestamp, format::codec::or_default,
    history::Position,
};

/// With the last result, the last failure and a stall's reason, these bounds keep the record within its size.
const MOST_WAITING: usize = 1000;
const MOST_RUNNING: usize = 256;
/// Rewinds can open this many runs beyond that. Any more are not tracked, and the schedule is full without them.
const MOST_REWOUND: usize = 64;
/// How many triggers are remembered, to know one that is sent again.
const KEPT_TRIGGERS: usize = 64;
/// How late a time can be without counting as missed.
const GRACE: Duration = Duration::from_secs(60);

/// The state of a schedule.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Ledger {
    /// Its times and policies.
    #[n(0)]
    pub schedule: Schedule,
    /// The first time that has not been dealt with. It only moves forward, so no time fires twice.
    #[n(1)]
    next: Option<Timestamp>,
    /// When the timer in its inbox is due.
    #[n(2)]
    pub(crate) alarm: Option<Timestamp>,
    /// The runs to start, oldest first.
    #[n(3)]
    pub waiting: VecDeque<Slot>,
    #[n(4)]
    pub(crate) running: Vec<Run>,
    #[n(5)]
    triggers: VecDeque<u64>,
    /// How many runs it has started.
    #[n(6)]
    pub started: u64,
    /// How many times were skipped because of other runs, a pause or a taken id.
    #[n(7)]
    pub skipped: u64,
    /// The run that it started last.
    #[n(8)]
    pub last: Option<Slot>,
    #[n(9)]
    pub(crate) outcomes: Outcomes,
    /// How many times got no run because no worker came to them in time.
    #[cbor(n(10), with = "or_default", has_nil)]
    pub times_missed: u64,
    /// Where the schedule's history has the start that each run copies.
    #[cbor(n(11), with = "or_default", has_nil)]
    pub model: Position,
}

/// The occasion of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Slot {
    /// The time that it is for.
    #[n(0)]
    pub time: Timestamp,
    /// The random number of the call that triggered it.
    #[n(1)]
    pub trigger: Option<u64>,
}

/// A run that has not been heard to end.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Run {
    #[n(0)]
    pub(crate) slot: Slot,
    /// The number that its outcome comes back with.
    #[n(1)]
    step: u32,
    #[n(2)]
    pub(crate) execution: ExecutionId,
    /// Whether it has been cancelled or terminated for the next.
    #[n(3)]
    pub(crate) is_stopped: bool,
}

impl Slot {
    /// The id of the run, in the schedule called `schedule`.
    pub fn id(self, schedule: &str) -> InstanceId {
        let trigger = self.trigger.map(|number| format!("-{number:016x}")).unwrap_or_default();
        InstanceId::generated(format!("{schedule}@{}{trigger}", self.time))
    }

    /// The reverse of [`id`](Self::id).
    pub(crate) fn of_run(schedule: &str, id: &str) -> Option<Self> {
        let (time, trigger) = id.strip_prefix(schedule)?.strip_prefix('@')?.split_once('Z')?;
        let trigger = trigger.strip_prefix('-').map(|number| u64::from_str_radix(number, 16));
        let time = serde_json::from_value(format!("{time}Z").into()).ok()?;
        Some(Self { time, trigger: trigger.transpose().ok()? })
    }
}

impl Ledger {
    /// Checks a schedule that is created at `now`, and finds its first time.
    pub(crate) fn new(schedule: Schedule, now: Timestamp) -> Result<Self, Invalid> {
        let next = Self::first_time(&schedule, now)?;
        if schedule.end_at.is_some_and(|end| end < next) {
            return Err(refuse("end_at", format!("is before its first time, {next}")));
        }
        let (waiting, running, triggers, outcomes) = Default::default();
        let next = Some(next);
        Ok(Self {
            schedule,
            next,
            alarm: None,
            waiting,
            running,
            triggers,
            started: 0,
            skipped: 0,
            last: None,
            outcomes,
            times_missed: 0,
            model: Position::default(),
        })
    }

    /// Checks a schedule that is given at `now`, and finds its first time, whatever its end.
    pub(crate) fn first_time(schedule: &Schedule, now: Timestamp) -> Result<Timestamp, Invalid> {
        schedule.check()?;
        // Whole milliseconds keep the runs' ids short.
        let now = Timestamp::from_millis(now.as_millis());
        let (first, name) = match &schedule.cadence {
            Cadence::Cron(_) => (schedule.start_at.unwrap_or(now), "cron"),
            Cadence::Every(interval) => (schedule.start_at.unwrap_or(now + *interval), "every"),
        };
        let next = Calendar::new(schedule, first)?.after(first - TICK);
        next.ok_or_else(|| refuse(name, format!("gives no time from {first} on")))
    }

    /// Takes other times and policies. New times begin after `now`, so a change never runs the past. It can pause
    /// the schedule and never resumes it, so that a deploy does not undo an operator's pause.
    pub(crate) fn change(&mut self, mut schedule: Schedule, now: Timestamp) -> Result<(), Invalid> {
        let (old, pauses) = (&self.schedule, std::mem::replace(&mut schedule.paused, self.schedule.paused));
        let has_same_times = (&old.cadence, &old.time_zone, old.start_at)
            == (&schedule.cadence, &schedule.time_zone, schedule.start_at);
        if !has_same_times || old.end_at != schedule.end_at {
            // The times that are due belong to the old schedule.
            self.skip_paused_times(now)?;
            self.advance(now)?;
            let first = if has_same_times { self.next } else { Some(Self::first_time(&schedule, now)?) };
            // A client's clock may be behind the times that have fired.
            let fired = self.last.iter().chain(&self.waiting).filter(|slot| slot.trigger.is_none());
            let dealt_with = fired.map(|slot| slot.time).fold(now, Timestamp::max);
            self.next = match first {
                Some(first) if first <= dealt_with => Calendar::new(&schedule, first)?.after(dealt_with),
                first => first,
            };
        }
        self.schedule = schedule;
        if pauses {
            self.pause();
        }
        Ok(())
    }

    /// When it fires next, unless it is paused or has ended.
    pub fn next(&self) -> Option<Timestamp> {
        self.next.filter(|&next| !self.schedule.paused && self.schedule.end_at.is_none_or(|end| next <= end))
    }

    /// The runs that are open, oldest first.
    pub fn running(&self) -> impl Iterator<Item = Slot> {
        self.running.iter().map(|run| run.slot)
    }

    /// Why the last run that ended did not complete.
    pub fn last_failure(&self) -> Option<&Failure> {
        self.outcomes.failure.as_ref()
    }

    pub(crate) fn pause(&mut self) {
        self.schedule.paused = true;
        self.drop_waiting_times();
    }

    pub(crate) fn resume(&mut self, now: Timestamp) -> Result<(), Invalid> {
        self.skip_paused_times(now)?;
        self.schedule.paused = false;
        Ok(())
    }

    /// The times that came during a pause are not missed ones. They never run, and count as skipped.
    fn skip_paused_times(&mut self, now: Timestamp) -> Result<(), Invalid> {
        if let Some(next) = self.next.filter(|&next| self.schedule.paused && next <= now) {
            let calendar = Calendar::new(&self.schedule, next)?;
            self.skipped += calendar.count(next, self.schedule.end_at.map_or(now, |end| end.min(now)));
            self.next = calendar.after(now);
        }
        Ok(())
    }

    /// Returns false if too many runs are waiting.
    pub(crate) fn trigger(&mut self, time: Timestamp, number: u64) -> bool {
        let slot = Slot { time, trigger: Some(number) };
        if self.triggers.contains(&number) || self.waiting.contains(&slot) {
            return true;
        } else if self.waiting.len() >= MOST_WAITING {
            return false;
        }
        self.waiting.push_back(slot);
        self.triggers.push_front(number);
        self.triggers.truncate(KEPT_TRIGGERS);
        true
    }

    /// Deals with every time up to `now`.
    pub(crate) fn advance(&mut self, now: Timestamp) -> Result<(), Invalid> {
        let Some(next) = self.next().filter(|&next| next <= now) else { return Ok(()) };
        let calendar = Calendar::new(&self.schedule, next)?;
        let until = self.schedule.end_at.map_or(now, |end| end.min(now));
        // Backwards, so that the work does not grow with the length of an outage. The stored time stands
        // even if this machine's rules for the zone would not give it.
        let earlier = std::iter::successors(calendar.up_to(until), |&time| calendar.up_to(time - TICK));
        let due = earlier.take_while(|&time| time > next).chain([next]);
        let is_wanted = |&(newer, time): &(usize, Timestamp)| match self.schedule.missed {
            _ if newer == 0 && now.since(time) <= GRACE => true,
            Missed::Skip => false,
            Missed::RunOnce => newer == 0,
            Missed::CatchUp(window) => now.since(time) <= window,
        };
        let wanted: Vec<_> = due.take(MOST_WAITING).enumerate().take_while(is_wanted).collect();
        self.times_missed += calendar.count(next, wanted.last().map_or(until, |&(_, oldest)| oldest - TICK));
        self.next = calendar.after(now);
        self.admit(wanted.into_iter().rev().map(|(_, time)| Slot { time, trigger: None }).collect());
        Ok(())
    }

    fn admit(&mut self, slots: Vec<Slot>) {
        if self.schedule.overlap.stops_runs() && !slots.is_empty() {
            self.drop_waiting_times();
        }
        let ahead = self.running.len() + self.waiting.len();
        let room = match self.schedule.overlap {
            Overlap::Skip if ahead >= 1 => 0,
            Overlap::BufferOne if ahead >= 2 => 0,
            _ => MOST_WAITING.saturating_sub(self.waiting.len()),
        };
        self.skipped += slots.len().saturating_sub(room) as u64;
        self.waiting.extend(slots.into_iter().take(room));
    }

    /// A trigger has been promised its run, so it stays.
    fn drop_waiting_times(&mut self) {
        let before = self.waiting.len();
        self.waiting.retain(|slot| slot.trigger.is_some());
        self.skipped += (before - self.waiting.len()) as u64;
    }

    /// The time of the first waiting run, if that is still to come. A change admits times by its client's clock.
    pub(crate) fn early(&self, now: Timestamp) -> Option<Timestamp> {
        self.waiting.front().filter(|slot| slot.trigger.is_none() && slot.time > now).map(|slot| slot.time)
    }

    /// Takes the next run that may start now.
    pub(crate) fn take_startable(&mut self, now: Timestamp) -> Option<Slot> {
        let most = if self.schedule.overlap == Overlap::Allow { MOST_RUNNING } else { 1 };
        if self.running.len() < most && self.early(now).is_none() { self.waiting.pop_front() } else { None }
    }

    /// What the run that starts next is told, and the number that its outcome comes back with.
    pub(crate) fn brief(&self, schedule: &str, slot: Slot) -> (ScheduledRun, u32) {
        let (schedule, outcomes) = (schedule.to_owned(), self.outcomes.clone());
        let run = ScheduledRun { schedule, time: slot.time, is_triggered: slot.trigger.is_some(), outcomes };
        (run, self.started as u32)
    }

    pub(crate) fn note_start(&mut self, slot: Slot, execution: ExecutionId) {
        self.running.push(Run { slot, step: self.started as u32, execution, is_stopped: false });
        (self.started, self.last) = (self.started + 1, Some(slot));
    }

    /// A run that had ended is open again.
    pub(crate) fn note_rewind(&mut self, slot: Slot, step: u32, execution: ExecutionId) {
        let at = self.running.partition_point(|run| run.step < step);
        let is_known = self.running.get(at).is_some_and(|run| run.step == step);
        if !is_known && self.running.len() < MOST_RUNNING + MOST_REWOUND {
            self.running.insert(at, Run { slot, step, execution, is_stopped: false });
        }
    }

    /// The open runs, oldest first, if the next run cannot start until one of them ends by itself.
    pub fn blocking(&self) -> impl Iterator<Item = Slot> {
        let is_blocked = match self.schedule.overlap {
            Overlap::Skip | Overlap::BufferOne | Overlap::BufferAll | Overlap::Cancel => true,
            Overlap::Allow => self.running.len() >= MOST_RUNNING,
            Overlap::Terminate => false,
        };
        self.running().filter(move |_| is_blocked)
    }

    pub(crate) fn note_end(&mut self, step: u32, outcome: Result<Payload, Failure>) {
        if let Some(at) = self.running.iter().position(|run| run.step == step) {
            self.running.remove(at);
            self.outcomes.note(outcome);
        }
    }

    /// The next run that must be stopped to make way for one that waits.
    pub(crate) fn in_the_way(&mut self) -> Option<&mut Run> {
        let is_wanted = self.schedule.overlap.stops_runs() && !self.waiting.is_empty();
        self.running.iter_mut().find(|run| is_wanted && !run.is_stopped)
    }
}

#[cfg(test)]
mod tests;
