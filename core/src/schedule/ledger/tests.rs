//! Tests of a schedule's policies and counts.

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
    while let Some(slot) = ledger.take_startable(now) {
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
    (1000..2000).for_each(|step| ledger.note_rewind(ledger.waiting[0], step, ExecutionId::first(u128::MAX)));
    assert_eq!(ledger.running.len(), MOST_RUNNING + MOST_REWOUND);
    ledger.running.iter_mut().for_each(|run| (run.slot, run.step) = (ledger.waiting[0], u32::MAX));
    ledger.outcomes.note(Ok(Payload::from_text(&"x".repeat(limits::LAST_RESULT_BYTES))));
    ledger.outcomes.note(Err(Failure::new("k".repeat(999), "x".repeat(99_999))));
    // Beside it are a stall's reason, and 2 KiB of names and the history's tail.
    let size = codec::size_of(&ledger) as usize;
    assert!(size + limits::FAILURE_BYTES + 4096 <= 176 << 10, "{size}");
}

#[test]
fn each_time_is_run_or_counted() {
    for missed in [Missed::Skip, Missed::RunOnce, Missed::CatchUp(HOUR * 3), Missed::CatchUp(Duration::MAX)] {
        for overlap in [Overlap::Skip, Overlap::BufferOne, Overlap::BufferAll, Overlap::Allow] {
            let mut ledger = hourly(overlap, missed);
            for now in [hour(1), hour(7) + HOUR / 2, hour(8), hour(3000) + HOUR / 2] {
                fire(&mut ledger, now);
            }
            ledger.pause();
            ledger.resume(hour(3010)).unwrap();
            let counted = ledger.started + ledger.skipped + ledger.times_missed;
            assert_eq!(counted, 3010, "{missed:?} and {overlap:?}: {ledger:?}");
        }
    }
}

#[test]
fn a_change_keeps_the_next_time_unless_the_times_differ() {
    let mut ledger = hourly(Overlap::Skip, Missed::RunOnce);
    fire(&mut ledger, hour(1));
    ledger.change(Schedule::every(HOUR).overlap(Overlap::Allow), hour(1) + HOUR / 2).unwrap();
    assert_eq!((ledger.next(), ledger.started, ledger.running.len()), (Some(hour(2)), 1, 1));
    // The time that is due still runs, and the new times do not reach into the past.
    ledger.change(Schedule::every(HOUR * 5).start_at(hour(0) - HOUR * 50), hour(2)).unwrap();
    assert_eq!((waiting(&ledger), ledger.next(), ledger.times_missed), (vec![hour(2)], Some(hour(5)), 0));
}

#[test]
fn a_change_resumes_no_schedule_and_runs_no_time_after_its_old_end() {
    let mut ledger = Ledger::new(Schedule::every(HOUR).end_at(hour(1)), hour(0)).unwrap();
    assert_eq!(fire(&mut ledger, hour(1)), [hour(1)]);
    ledger.change(Schedule::every(HOUR), hour(9) + HOUR / 2).unwrap();
    assert_eq!((ledger.next(), ledger.times_missed), (Some(hour(10)), 0));
    ledger.pause();
    ledger.change(Schedule::every(HOUR * 2), hour(11)).unwrap();
    assert_eq!((ledger.next(), ledger.skipped), (None, 2));
}

#[test]
fn a_slot_is_found_from_its_id() {
    for (time, trigger) in [(hour(1), None), (hour(1) + TICK, Some(u64::MAX)), (hour(2), Some(0))] {
        let slot = Slot { time, trigger };
        assert_eq!(Slot::of_run("Z@Z", &slot.id("Z@Z")), Some(slot));
    }
}

#[test]
fn a_change_by_a_fast_clock_starts_no_run_early() {
    let mut ledger = hourly(Overlap::Skip, Missed::RunOnce);
    ledger.change(Schedule::every(HOUR * 2), hour(1)).unwrap();
    assert_eq!((fire(&mut ledger, hour(1) - TICK), ledger.early(hour(1) - TICK)), (vec![], Some(hour(1))));
    assert_eq!(fire(&mut ledger, hour(1)), [hour(1)]);
}
