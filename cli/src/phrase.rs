//! Times, counts and payloads in words, for people.

use std::time::Duration;

use outlast_client::{Failure, Payload, Timestamp};

/// To the second, in UTC.
pub(crate) fn time(at: Timestamp) -> String {
    at.to_string().chars().take("2030-01-31T14:30:00".len()).collect::<String>().replace('T', " ")
}

/// Such as `2030-01-31 14:30:00 UTC (5m 2s ago)`.
pub(crate) fn moment(at: Timestamp) -> String {
    format!("{} UTC ({})", time(at), relative(at))
}

pub(crate) fn relative(at: Timestamp) -> String {
    let now = Timestamp::now();
    let whole = |apart: Duration| length(Duration::from_secs(apart.as_secs()));
    if at > now { format!("in {}", whole(at.since(now))) } else { format!("{} ago", whole(now.since(at))) }
}

/// In its two largest units.
pub(crate) fn length(length: Duration) -> String {
    let seconds = length.as_secs();
    let parts =
        [(seconds / 86_400, 'd'), (seconds / 3600 % 24, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let largest = parts.into_iter().skip_while(|(count, _)| *count == 0).take(2);
    let words: Vec<_> =
        largest.filter(|(count, _)| *count > 0).map(|(count, unit)| format!("{count}{unit}")).collect();
    match length.as_millis() {
        0 => "0s".to_owned(),
        millis @ 1..1000 => format!("{millis}ms"),
        _ => words.join(" "),
    }
}

/// Such as `1 instance` or `2 instances`.
pub(crate) fn count(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// At most `most` characters, and a mark if there were more.
pub(crate) fn brief(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Its text, unless it holds nothing.
pub(crate) fn payload(payload: &Payload) -> Option<&str> {
    payload.text().filter(|text| *text != "null")
}

pub(crate) fn failure(failure: &Failure) -> String {
    format!("{}: {failure}", failure.kind())
}

pub(crate) fn versioned(name: &str, version: Option<&str>) -> String {
    version.map_or_else(|| name.to_owned(), |version| format!("{name} (version {version})"))
}

pub(crate) fn pairs<'a>(pairs: impl IntoIterator<Item = (&'a String, &'a String)>) -> Option<String> {
    let pairs: Vec<_> = pairs.into_iter().map(|(key, value)| format!("{key}={value}")).collect();
    (!pairs.is_empty()).then(|| pairs.join(", "))
}

/// Text in a command that is meant to be pasted, so that a shell takes it as one word and runs none of it.
pub(crate) fn quoted(text: &str) -> String {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:@/+".contains(&byte));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// A [`quoted`] id, which cannot be taken for a flag either.
pub(crate) fn argument(id: &str) -> String {
    if id.starts_with('-') { format!("-- {}", quoted(id)) } else { quoted(id) }
}
