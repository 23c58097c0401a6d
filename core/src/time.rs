//! Instants as history keeps them: seconds plus nanoseconds.

use std::{
    fmt,
    ops::{Add, Sub},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::backend::Millis;

/// An instant between 1970 and the end of the year 9999. Arithmetic stops at those ends.
///
/// It converts to and from [`SystemTime`], and through that to the types of any date library.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(Duration);

impl Timestamp {
    /// The first instant of 1970, UTC.
    pub const EPOCH: Self = Self(Duration::ZERO);
    /// The last instant of 9999, UTC.
    pub const MAX: Self = Self(Duration::new(253_402_300_799, 999_999_999));

    /// The system's time. In an orchestration use `Context::now`, which is the same on every replay.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// The instant `millis` milliseconds after the epoch.
    pub fn from_millis(millis: Millis) -> Self {
        Self::EPOCH + Duration::from_millis(millis.max(0).unsigned_abs())
    }

    /// Whole milliseconds since the epoch.
    pub fn as_millis(self) -> Millis {
        self.0.as_millis() as Millis
    }

    /// Rounded up, so that what is due at this instant is never early on a store's coarser clock.
    pub(crate) fn due_millis(self) -> Millis {
        self.0.as_nanos().div_ceil(1_000_000) as Millis
    }

    /// The time from `earlier` to this instant, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration)).min(Self::MAX)
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::EPOCH + time.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        UNIX_EPOCH + time.0
    }
}

/// RFC 3339, in UTC.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A civil time, because jiff's own timestamps end a day before ours.
        write!(f, "{}Z", jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0).saturating_add(self.0))
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for Timestamp {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Timestamp {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let utc = text.strip_suffix('Z').and_then(|civil| civil.parse::<jiff::civil::DateTime>().ok());
        let since_epoch = match utc {
            Some(civil) => civil.duration_since(jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0)),
            None => text.parse::<jiff::Timestamp>().map_err(serde::de::Error::custom)?.as_duration(),
        };
        Ok(Self::EPOCH + since_epoch.try_into().unwrap_or_default())
    }
}

impl<C> Encode<C> for Timestamp {
    fn encode<W: encode::Write>(&self, e: &mut Encoder<W>, _: &mut C) -> Result<(), encode::Error<W::Error>> {
        e.encode((self.0.as_secs(), self.0.subsec_nanos()))?.ok()
    }
}

impl<'b, C> Decode<'b, C> for Timestamp {
    fn decode(d: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        let (seconds, nanos): (u64, u32) = d.decode()?;
        Ok(Self::EPOCH + Duration::from_secs(seconds) + Duration::from_nanos(nanos.into()))
    }
}
