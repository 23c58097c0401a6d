//! What a user says of a schedule: its times and its policies.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::{Invalid, Timestamp, limits};

const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);

/// When to start runs of an orchestration.
///
/// ```
/// # use std::time::Duration;
/// # use outlast_core::{Missed, Overlap, Schedule};
/// let weekdays = Schedule::cron("30 2 * * MON-FRI").time_zone("Europe/Berlin").missed(Missed::Skip);
/// let often = Schedule::every(Duration::from_secs(90)).overlap(Overlap::BufferOne);
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[must_use]
#[non_exhaustive]
pub struct Schedule {
    /// Its times.
    #[n(0)]
    pub cadence: Cadence,
    /// What happens when a time comes and a run is still open.
    #[n(1)]
    pub overlap: Overlap,
    /// What happens to times that passed with no worker up.
    #[n(2)]
    pub missed: Missed,
    /// Whether it is paused.
    #[n(3)]
    pub paused: bool,
    /// The zone of a cron expression. With none it is UTC.
    #[n(4)]
    pub time_zone: Option<String>,
    /// No time before this one counts.
    #[n(5)]
    pub start_at: Option<Timestamp>,
    /// No time after this one counts.
    #[n(6)]
    pub end_at: Option<Timestamp>,
}

/// The times of a [`Schedule`].
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Cadence {
    /// See [`Schedule::cron`].
    #[n(0)]
    Cron(#[n(0)] String),
    /// See [`Schedule::every`].
    #[n(1)]
    Every(#[n(0)] Duration),
}

/// What a schedule does when a time comes and an earlier run has not ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum Overlap {
    /// The time is skipped.
    #[default]
    #[n(0)]
    Skip,
    /// The new run waits for the earlier one, unless another is waiting already. Then the time is skipped.
    #[n(1)]
    BufferOne,
    /// The new run waits its turn, among at most 1,000.
    #[n(2)]
    BufferAll,
    /// The new run starts beside the others. Past 256 open runs, it waits.
    #[n(3)]
    Allow,
    /// The earlier run is asked to cancel, and the new one starts when it has ended.
    #[n(4)]
    Cancel,
    /// The earlier run is terminated, and the new one starts.
    #[n(5)]
    Terminate,
}

/// What a schedule does about times that it missed. A time is missed when a worker gets to it over a minute
/// late, or not before the next has come too. Each that gets no run counts in the schedule's `times_missed`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Missed {
    /// They do not run.
    #[n(0)]
    Skip,
    /// Of the times that are due, the latest runs, however late.
    #[default]
    #[n(1)]
    RunOnce,
    /// Each that is at most this old runs, oldest first, up to the latest 1,000. They run one after another,
    /// unless [`Overlap::Allow`] is set. The overlap policy skips or keeps them together.
    #[n(2)]
    CatchUp(#[n(0)] Duration),
}

impl Schedule {
    /// At the times of a cron expression: minute, hour, day, month and weekday, with Sunday as 0 or 7. A sixth
    /// field, in front, is the second. Names, `L`, `W`, `#` and the likes of `@daily` work too.
    ///
    /// When the clocks change, a time of day such as `30 2 * * *` runs once: at the end of a skipped hour, and
    /// in the first of two repeated ones. With `*` or a step in its time of day, it keeps to elapsed time.
    pub fn cron(expression: impl Into<String>) -> Self {
        Self::new(Cadence::Cron(expression.into()))
    }

    /// At an interval of a second or more, however long the runs take. The first time is the
    /// [start](Self::start_at), or else one interval after the schedule is created.
    pub fn every(interval: Duration) -> Self {
        Self::new(Cadence::Every(interval))
    }

    fn new(cadence: Cadence) -> Self {
        let (overlap, missed) = Default::default();
        Self { cadence, overlap, missed, paused: false, time_zone: None, start_at: None, end_at: None }
    }

    /// Reads the cron expression in this IANA zone, such as `"Europe/Berlin"`. The default is UTC.
    pub fn time_zone(self, name: impl Into<String>) -> Self {
        Self { time_zone: Some(name.into()), ..self }
    }

    /// Chooses what happens when a time comes and a run is still open. The default is to skip the time.
    pub fn overlap(self, overlap: Overlap) -> Self {
        Self { overlap, ..self }
    }

    /// Chooses what happens to times that passed with no worker up. The default is to run once.
    pub fn missed(self, missed: Missed) -> Self {
        Self { missed, ..self }
    }

    /// Counts no time before this one. If it is past, the times since then are [missed](Missed) ones.
    pub fn start_at(self, time: impl Into<Timestamp>) -> Self {
        Self { start_at: Some(time.into()), ..self }
    }

    /// Counts no time after this one. The schedule stays until it is deleted.
    pub fn end_at(self, time: impl Into<Timestamp>) -> Self {
        Self { end_at: Some(time.into()), ..self }
    }

    /// Creates it paused, or pauses it if it exists.
    pub fn paused(self) -> Self {
        Self { paused: true, ..self }
    }

    /// Checks all that needs no calendar.
    pub(super) fn check(&self) -> Result<(), Invalid> {
        match (&self.cadence, &self.time_zone) {
            (Cadence::Cron(expression), zone) => {
                limits::at_most(field("cron"), expression.len(), limits::NAME_BYTES, "bytes")?;
                zone.iter().try_for_each(|zone| limits::check_name(&field("time_zone"), zone))?;
            }
            (Cadence::Every(interval), _) if *interval < SHORTEST_INTERVAL => {
                return Err(refuse("every", format!("must be at least a second, but is {interval:?}")));
            }
            (Cadence::Every(_), Some(_)) => {
                return Err(refuse("time_zone", "means nothing to an interval: use a cron expression"));
            }
            (Cadence::Every(_), None) => {}
        }
        match self.missed {
            Missed::CatchUp(Duration::ZERO) => Err(refuse("missed", "must catch up on more than no time")),
            Missed::CatchUp(_) if self.overlap.stops_runs() => {
                let overlap = self.overlap;
                Err(refuse(
                    "missed",
                    format!("cannot catch up when `overlap` is {overlap:?}: each run would stop the last"),
                ))
            }
            _ => Ok(()),
        }
    }
}

impl Overlap {
    pub(crate) fn stops_runs(self) -> bool {
        matches!(self, Self::Cancel | Self::Terminate)
    }
}

fn field(name: &str) -> String {
    format!("the schedule's `{name}`")
}

pub(super) fn refuse(name: &str, problem: impl ToString) -> Invalid {
    Invalid::malformed(field(name), problem)
}
