//! Finds the times of a schedule, forwards and backwards from any instant.

use std::{collections::HashMap, time::Duration};

use croner::{
    Cron,
    parser::{CronParser, FixedTimeRule},
};
use jiff::{ZonedDateTime, tz::TimeZone};

use super::{Cadence, Schedule, spec::refuse};
use crate::{Invalid, Timestamp};

/// The least step between two instants.
pub(super) const TICK: Duration = Duration::from_nanos(1);

pub(super) enum Calendar {
    Cron(Box<Cron>, TimeZone),
    /// The interval, and the first time.
    Every(Duration, Timestamp),
}

impl Calendar {
    /// An interval counts from `first`. It fails if this machine does not know the zone.
    pub(super) fn new(schedule: &Schedule, first: Timestamp) -> Result<Self, Invalid> {
        let expression = match &schedule.cadence {
            Cadence::Every(interval) => return Ok(Self::Every(*interval, first)),
            Cadence::Cron(expression) => expression,
        };
        // So that `30 2,14 * * *` is a time of day too, as it is to cron itself.
        let parser = CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).build();
        let cron = parser.parse(expression).map_err(|error| {
            refuse("cron", format!("is {expression:?}, which is no cron expression. {error}"))
        })?;
        let zone = match schedule.time_zone.as_deref() {
            None | Some("UTC") => TimeZone::UTC,
            Some(name) => TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
                let advice = "use an IANA name such as \"Europe/Berlin\", and see that tzdata is installed";
                refuse("time_zone", format!("is {name:?}, which this machine does not know: {advice}"))
            })?,
        };
        Ok(Self::Cron(Box::new(cron), zone))
    }

    /// The first time after `instant`.
    pub(super) fn after(&self, instant: Timestamp) -> Option<Timestamp> {
        match self {
            Self::Cron(cron, zone) => {
                cron.find_next_occurrence(&zoned(instant, zone)?, false).ok().map(plain)
            }
            Self::Every(interval, first) => Some(self.up_to(instant).map_or(*first, |last| last + *interval)),
        }
        .filter(|time| *time > instant && *time < Timestamp::MAX)
    }

    /// The last time that is not after `instant`.
    pub(super) fn up_to(&self, instant: Timestamp) -> Option<Timestamp> {
        match self {
            Self::Cron(cron, zone) => {
                cron.find_previous_occurrence(&zoned(instant, zone)?, true).ok().map(plain)
            }
            Self::Every(_, first) if instant < *first => None,
            Self::Every(interval, first) => {
                let past = instant.since(*first).as_nanos().checked_rem(interval.as_nanos())?;
                Some(instant - Duration::from_nanos_u128(past))
            }
        }
        .filter(|time| *time <= instant)
    }

    /// How many times there are from `first`, which is one, up to and including `last`.
    pub(super) fn count(&self, first: Timestamp, last: Timestamp) -> u64 {
        match self {
            _ if last < first => 0,
            Self::Every(interval, _) => 1 + (last.since(first).as_nanos() / interval.as_nanos()) as u64,
            Self::Cron(_, zone) => 1 + self.count_by_days(zone, first, last).unwrap_or(0),
        }
    }

    /// Counts the times after `from`. Every day that has any has the same times of day, so it walks through only
    /// one day of each length, and an outage of years costs little more than one of days.
    fn count_by_days(&self, zone: &TimeZone, from: Timestamp, last: Timestamp) -> Option<u64> {
        let walk = |from: Timestamp, last: Timestamp| {
            let times = std::iter::successors(self.after(from), |&time| self.after(time));
            times.take_while(|&time| time <= last).count() as u64
        };
        let days = Self::Cron(Box::new(CronParser::builder().build().parse("0 0 * * *").ok()?), zone.clone());
        let (mut counted_to, mut count, mut by_length) = (from, 0, HashMap::new());
        while let Some(time) = self.after(counted_to).filter(|&time| time <= last) {
            let day_end = days.after(time).map_or(last, |midnight| midnight - TICK);
            count += match days.up_to(time).filter(|&start| start > counted_to && day_end < last) {
                Some(start) => {
                    *by_length.entry(day_end.since(start)).or_insert_with(|| walk(counted_to, day_end))
                }
                None => walk(counted_to, day_end.min(last)),
            };
            counted_to = day_end;
        }
        Some(count)
    }
}

/// Rounded down to the second, which is all that cron knows.
fn zoned(instant: Timestamp, zone: &TimeZone) -> Option<ZonedDateTime> {
    Some(ZonedDateTime::new(jiff::Timestamp::from_second(instant.as_millis() / 1000).ok()?, zone.clone()))
}

fn plain(time: ZonedDateTime) -> Timestamp {
    Timestamp::from_millis(time.timestamp().as_second() * 1000)
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(crate) fn at(text: &str) -> Timestamp {
        serde_json::from_value(text.into()).unwrap()
    }

    #[test]
    fn counting_by_days_agrees_with_walking_across_both_changes_of_the_clocks() {
        let (from, last) = (at("2025-02-01T10:17Z"), at("2025-11-20T03:05Z"));
        for expression in ["30 2 * * *", "0 * * * *", "*/20 1-3 * * SUN", "0 0 1 * *", "0 0 * * *"] {
            let schedule = Schedule::cron(expression).time_zone("Europe/Berlin");
            let calendar = Calendar::new(&schedule, from).unwrap();
            let times = std::iter::successors(calendar.after(from), |&time| calendar.after(time));
            let times = Vec::from_iter(times.take_while(|&time| time <= last));
            assert_eq!(calendar.count(times[0], last), times.len() as u64, "{expression}");
        }
    }

    /// Checks that these times follow `from` and each other, and that the way back meets the same ones.
    #[track_caller]
    fn assert_times(expression: &str, zone: &str, from: &str, times: &[&str]) {
        let calendar = Calendar::new(&Schedule::cron(expression).time_zone(zone), Timestamp::EPOCH).unwrap();
        let times: Vec<_> = times.iter().map(|time| at(time)).collect();
        assert_eq!(calendar.after(at(from)), Some(times[0]));
        for pair in times.windows(2) {
            // From every ten minutes in between, since a worker can wake at any of them.
            let between =
                (0..).map(|n| pair[0] + Duration::from_secs(600 * n)).take_while(|now| *now < pair[1]);
            for now in between.chain([pair[1] - TICK]) {
                assert_eq!(
                    (calendar.up_to(now), calendar.after(now)),
                    (Some(pair[0]), Some(pair[1])),
                    "at {now}"
                );
            }
        }
    }

    #[test]
    fn a_time_in_a_skipped_hour_runs_once_at_its_end() {
        let berlin = ["2025-03-29T02:30+01:00", "2025-03-30T03:00+02:00", "2025-03-31T02:30+02:00"];
        assert_times("30 2 * * *", "Europe/Berlin", "2025-03-29T00:00Z", &berlin);
        let both = ["2025-03-08T02:40-05:00", "2025-03-09T03:00-04:00", "2025-03-10T02:10-04:00"];
        assert_times("10,40 2 * * *", "America/New_York", "2025-03-08T02:10-05:00", &both);
        let midnight = ["2025-09-06T00:00-04:00", "2025-09-07T01:00-03:00", "2025-09-08T00:00-03:00"];
        assert_times("@daily", "America/Santiago", "2025-09-05T12:00Z", &midnight);
    }

    #[test]
    fn a_time_in_a_repeated_hour_runs_once_in_the_first() {
        let berlin = ["2025-10-25T02:30+02:00", "2025-10-26T02:30+02:00", "2025-10-27T02:30+01:00"];
        assert_times("30 2 * * *", "Europe/Berlin", "2025-10-25T00:00Z", &berlin);
        let twice_a_day = ["2025-11-02T01:30-04:00", "2025-11-02T13:30-05:00", "2025-11-03T01:30-05:00"];
        assert_times("30 1,13 * * *", "America/New_York", "2025-11-02T00:00Z", &twice_a_day);
        let half_an_hour = ["2025-04-06T01:45+11:00", "2025-04-07T01:45+10:30"];
        assert_times("45 1 * * *", "Australia/Lord_Howe", "2025-04-05T00:00Z", &half_an_hour);
    }

    #[test]
    fn an_hourly_expression_keeps_to_elapsed_time() {
        let spring = ["2025-03-30T01:30+01:00", "2025-03-30T03:30+02:00", "2025-03-30T04:30+02:00"];
        assert_times("30 * * * *", "Europe/Berlin", "2025-03-30T01:00+01:00", &spring);
        let autumn = ["2025-10-26T02:30+02:00", "2025-10-26T02:30+01:00", "2025-10-26T03:30+01:00"];
        assert_times("30 * * * *", "Europe/Berlin", "2025-10-26T02:00+02:00", &autumn);
    }

    #[test]
    fn weekdays_seconds_and_the_last_day_are_read_as_documented() {
        assert_times("0 9 * * 0", "UTC", "2025-06-02T00:00Z", &["2025-06-08T09:00Z", "2025-06-15T09:00Z"]);
        assert_times(
            "*/20 * * * * *",
            "UTC",
            "2025-06-02T00:00:00.5Z",
            &["2025-06-02T00:00:20Z", "2025-06-02T00:00:40Z"],
        );
        assert_times("0 0 L FEB *", "UTC", "2024-01-01T00:00Z", &["2024-02-29T00:00Z"]);
    }

    #[test]
    fn an_interval_does_not_drift() {
        let first = at("2025-01-01T00:00:00.25Z");
        let calendar = Calendar::Every(Duration::from_secs(90), first);
        assert_eq!((calendar.up_to(first - TICK), calendar.after(Timestamp::EPOCH)), (None, Some(first)));
        let now = at("2026-01-01T00:01:00Z");
        assert_eq!(calendar.up_to(now), Some(at("2026-01-01T00:00:00.25Z")));
        assert_eq!(calendar.after(now), Some(at("2026-01-01T00:01:30.25Z")));
        assert_eq!(Calendar::Every(Duration::MAX, first).after(first), None);
    }
}
