//! What a schedule remembers, and how its policies decide which times become runs.

use std::{collections::VecDeque, time::Duration};

use minicbor::{Decode, Encode};

use super::{
    Cadence, Missed, Overlap, Schedule, ScheduledRun,
    calendar::{Calendar, TICK},
    run::Outcomes,
    spec::refuse,
};
use crate::{ExecutionId, Failure, InstanceId, Invalid, Payload, Timestamp};

/// With the last result, the last failure and a stall's reason, these bounds keep the record within its size.
const MOST_WAITING: usize = 1000;
const MOST_RUNNING: usize = 256;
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
    /// How many times were skipped because of other runs.
    #[n(7)]
    pub skipped: u64,
    /// The run that it started last.
    #[n(8)]
    pub last: Option<Slot>,
    #[n(9)]
    pub(crate) outcomes: Outcomes,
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
}

impl Ledger {
    /// Checks a schedule that is created at `now`, and finds its first time.
    pub(crate) fn new(schedule: Schedule, now: Timestamp) -> Result<Self, Invalid> {
        schedule.check()?;
        // Whole milliseconds keep the runs' ids short.
        let now = Timestamp::from_millis(now.as_millis());
        let (first, name) = match &schedule.cadence {
            Cadence::Cron(_) => (schedule.start_at.unwrap_or(now), "cron"),
            Cadence::Every(interval) => (schedule.start_at.unwrap_or(now + *interval), "every"),
        };
        let next = Calendar::new(&schedule, first)?.after(first - TICK);
        let next = next.ok_or_else(|| refuse(name, format!("gives no time from {first} on")))?;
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
        })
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

    /// The times that came during the pause are not missed ones, and never run.
    pub(crate) fn resume(&mut self, now: Timestamp) -> Result<(), Invalid> {
        if let Some(next) = self.next.filter(|&next| self.schedule.paused && next <= now) {
            self.next = Calendar::new(&self.schedule, next)?.after(now);
        }
        self.schedule.paused = false;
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

    /// Takes the next run that may start now.
    pub(crate) fn take_startable(&mut self) -> Option<Slot> {
        let most = if self.schedule.overlap == Overlap::Allow { MOST_RUNNING } else { 1 };
        if self.running.len() < most { self.waiting.pop_front() } else { None }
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

    /// A run that was rewound ends a second time, which counts for nothing.
    pub(crate) fn note_end(&mut self, step: u32, outcome: Result<Payload, Failure>) {
        if let Some(at) = self.running.iter().position(|run| run.step == step) {
            self.running.remove(at);
            self.outcomes.note(outcome);
        }
    }

    /// The run that must be stopped to make way for one that waits. Under such a policy only one is open.
    pub(crate) fn in_the_way(&mut self) -> Option<&mut Run> {
        let is_wanted = self.schedule.overlap.stops_runs() && !self.waiting.is_empty();
        self.running.first_mut().filter(|run| is_wanted && !run.is_stopped)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::calendar::tests::at, *};
    use crate::{format::codec, limits};

    const HOUR: Duration = Duration::from_secs(3600);

    fn hour(n: u32) -> Timestamp {
        at("2025-01-01T00:00Z") + HOUR * n
    }

    fn hourly(overlap: Overlap, missed: Missed) -> Ledger {
        Ledger::new(Schedule::every(HOUR).overlap(overlap).missed(missed), hour(0)).unwrap()
    }

    /// Advances to `now`, and gives the times of the runs that start.
    fn fire(ledger: &mut Ledger, now: Timestamp) -> Vec<Timestamp> {
        ledger.advance(now).unwrap();
        let mut times = Vec::new();
        while let Some(slot) = ledger.take_startable() {
            ledger.note_start(slot, ExecutionId::default());
            times.push(slot.time);
        }
        times
    }

    fn waiting(ledger: &Ledger) -> Vec<Timestamp> {
        ledger.waiting.iter().map(|slot| slot.time).collect()
    }

    #[test]
    fn each_policy_for_missed_times_picks_its_own() {
        let late = hour(5) + HOUR / 2;
        for (missed, now, runs) in [
            (Missed::Skip, late, vec![]),
            (Missed::Skip, hour(5) + GRACE, vec![5]),
            (Missed::RunOnce, late, vec![5]),
            (Missed::CatchUp(HOUR * 3), late, vec![3, 4, 5]),
            (Missed::CatchUp(HOUR * 99), late, vec![1, 2, 3, 4, 5]),
            (Missed::CatchUp(TICK), hour(5) + GRACE, vec![5]),
        ] {
            let mut ledger = hourly(Overlap::Allow, missed);
            assert_eq!(fire(&mut ledger, now), Vec::from_iter(runs.into_iter().map(hour)), "{missed:?}");
            assert_eq!((fire(&mut ledger, now), ledger.next()), (vec![], Some(hour(6))));
        }
    }

    #[test]
    fn each_policy_for_overlap_keeps_its_own() {
        for (overlap, open, waits, skipped) in [
            (Overlap::Skip, 1, vec![], 3),
            (Overlap::BufferOne, 1, vec![2], 2),
            (Overlap::BufferAll, 1, vec![2, 3, 4], 0),
            (Overlap::Allow, 4, vec![], 0),
            (Overlap::Cancel, 1, vec![4], 2),
            (Overlap::Terminate, 1, vec![4], 2),
        ] {
            let mut ledger = hourly(overlap, Missed::RunOnce);
            let started: usize = (1..=4).map(|n| fire(&mut ledger, hour(n)).len()).sum();
            let waits = Vec::from_iter(waits.into_iter().map(hour));
            assert_eq!((started, waiting(&ledger), ledger.skipped), (open, waits, skipped), "{overlap:?}");
            assert_eq!(ledger.in_the_way().is_some(), overlap.stops_runs());
        }
    }

    #[test]
    fn catching_up_across_both_changes_of_the_clocks_runs_once_a_day() {
        let schedule =
            Schedule::cron("30 2 * * *").time_zone("Europe/Berlin").missed(Missed::CatchUp(Duration::MAX));
        let mut ledger = Ledger::new(schedule, hour(0)).unwrap();
        ledger.advance(hour(365 * 24)).unwrap();
        let gaps = Vec::from_iter(waiting(&ledger).windows(2).map(|pair| pair[1].since(pair[0])));
        let odd = Vec::from_iter(gaps.iter().filter(|gap| **gap != HOUR * 24).copied());
        assert_eq!((gaps.len(), odd), (364, vec![HOUR * 47 / 2, HOUR * 47 / 2, HOUR * 25]));
    }

    #[test]
    fn a_pause_drops_times_and_keeps_triggers_which_count_once() {
        let mut ledger = hourly(Overlap::BufferAll, Missed::CatchUp(Duration::MAX));
        assert_eq!(fire(&mut ledger, hour(3)), [hour(1)]);
        assert!(ledger.trigger(hour(4), 7));
        ledger.pause();
        ledger.note_end(0, Ok(Payload::default()));
        assert_eq!((fire(&mut ledger, hour(8)), ledger.next()), (vec![hour(4)], None));
        assert!(ledger.trigger(hour(4), 7));
        ledger.resume(hour(9)).unwrap();
        assert_eq!((waiting(&ledger), ledger.next()), (vec![], Some(hour(10))));
    }

    #[test]
    fn a_resume_by_a_slow_clock_repeats_no_time() {
        let mut ledger = hourly(Overlap::Allow, Missed::RunOnce);
        fire(&mut ledger, hour(5));
        ledger.pause();
        ledger.resume(hour(2)).unwrap();
        assert_eq!(ledger.next(), Some(hour(6)));
    }

    #[test]
    fn the_fullest_ledger_leaves_room_in_its_record() {
        let mut ledger = hourly(Overlap::Allow, Missed::CatchUp(Duration::MAX));
        assert_eq!(fire(&mut ledger, hour(1_000_000)).len(), MOST_RUNNING);
        ledger.pause();
        let mut numbers = (0..).map(|n| u64::MAX - n);
        while ledger.trigger(Timestamp::MAX, numbers.next().unwrap()) {}
        assert_eq!(ledger.waiting.len(), MOST_WAITING);
        ledger.running.iter_mut().for_each(|run| (run.slot, run.step) = (ledger.waiting[0], u32::MAX));
        ledger.outcomes.note(Ok(Payload::from_text(&"x".repeat(limits::LAST_RESULT_BYTES))));
        ledger.outcomes.note(Err(Failure::new("k".repeat(999), "x".repeat(99_999))));
        // Beside it are a stall's reason, and 2 KiB of names and the history's tail.
        let size = codec::size_of(&ledger) as usize;
        assert!(size + limits::FAILURE_BYTES + 4096 <= 176 << 10, "{size}");
    }
}
