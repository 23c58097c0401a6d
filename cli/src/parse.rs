//! The values of flags, as people type them.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::builder::{NonEmptyStringValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use jiff::{Span, SpanRelativeTo, ZonedDateTime, civil::DateTime, tz::TimeZone};
use outlast_client::{Status, Timestamp};

use crate::output::Exit;

const MONTHS: &str = "`M` could be minutes or months: write minutes as `m`, and months in days, such as 90d";

/// A day is 24 hours. Months and years have no one length, and are refused.
pub(crate) fn duration(text: &str) -> Result<Duration> {
    ensure!(!may_mean_months(text), "{MONTHS}");
    let span = text.trim().to_lowercase().parse::<Span>().ok();
    let signed = span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok());
    let length = signed.and_then(|signed| signed.try_into().ok());
    length.context("expected a length of time, such as 500ms, 15s, 2h or 7d")
}

/// In `3M`, unlike `3m` and `PT3M`.
fn may_mean_months(text: &str) -> bool {
    text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") && !text.trim().starts_with(['P', 'p'])
}

/// A date, or a length of time that counts back from now.
pub(crate) fn past(text: &str) -> Result<Timestamp> {
    let length = text.trim().strip_suffix("ago").unwrap_or(text);
    duration(length).map(|length| Timestamp::now() - length).or_else(|_| date(text))
}

/// A date, or a length of time that counts on from now.
pub(crate) fn future(text: &str) -> Result<Timestamp> {
    duration(text).map(|length| Timestamp::now() + length).or_else(|_| date(text))
}

fn date(text: &str) -> Result<Timestamp> {
    const EXPECTED: &str = "expected a length of time such as 2h or 7d, or a date such as 2030-01-31, \
        \"2030-01-31 14:30\" (both in UTC) or 2030-01-31T14:30+01:00";
    let text = text.trim();
    ensure!(!may_mean_months(text), "{MONTHS}");
    if text.eq_ignore_ascii_case("now") {
        return Ok(Timestamp::now());
    }
    let instant = if text.ends_with(']') {
        text.parse::<ZonedDateTime>().map(|zoned| zoned.timestamp())
    } else {
        // The tables print times with " UTC" after them, and people paste those.
        let civil = text.trim_end_matches(" UTC");
        text.parse()
            .or_else(|_| civil.parse::<DateTime>().and_then(|civil| TimeZone::UTC.to_timestamp(civil)))
    };
    let since_epoch = instant.ok().context(EXPECTED)?.as_duration();
    Ok(Timestamp::EPOCH + since_epoch.try_into().ok().context("expected a time in 1970 or later")?)
}

/// Give its flag `ignore_case`.
pub(crate) fn status() -> impl TypedValueParser<Value = Status> {
    const NAMES: [&str; 8] =
        ["pending", "running", "suspended", "stalled", "completed", "failed", "terminated", "cancelled"];
    let names =
        NAMES.map(|name| PossibleValue::new(name).aliases((name == "cancelled").then_some("canceled")));
    PossibleValuesParser::new(names).map(|text| {
        let named = Status::ALL.iter().copied().find(|status| status.to_string().eq_ignore_ascii_case(&text));
        named.unwrap_or(Status::Cancelled)
    })
}

pub(crate) fn pair(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("expected KEY=VALUE")?;
    ensure!(!key.is_empty(), "expected a key before the `=`");
    Ok((key.to_owned(), value.to_owned()))
}

/// A key has one value, and to keep only the last of two would pass over what the user asked for.
pub(crate) fn unique<'a>(flag: &str, pairs: &'a [(String, String)]) -> Result<BTreeMap<&'a str, &'a str>> {
    let mut map = BTreeMap::new();
    for (key, value) in pairs {
        if map.insert(key.as_str(), value.as_str()).is_some_and(|earlier| earlier != value) {
            return Err(Exit::Usage.because(format_args!("{flag} gives the key {key:?} two values")));
        }
    }
    Ok(map)
}

/// An empty filter, as from a shell's variable that is not set, must not match everything.
pub(crate) fn not_empty() -> NonEmptyStringValueParser {
    NonEmptyStringValueParser::new()
}
