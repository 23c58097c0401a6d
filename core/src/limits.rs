//! The limits that are the same on every store, and the error for input that breaks one.

use std::{collections::BTreeMap, time::Duration};

/// The longest instance id, in bytes.
pub const INSTANCE_ID_BYTES: usize = 512;
/// The longest name of an orchestration, activity, event or version, in bytes.
pub const NAME_BYTES: usize = 256;
/// The largest input, output or event, in bytes of JSON.
pub const PAYLOAD_BYTES: usize = 16 << 20;
/// How deep arrays and objects may nest in a payload.
pub const PAYLOAD_DEPTH: usize = 128;
/// The largest custom status, in bytes of JSON.
pub const CUSTOM_STATUS_BYTES: usize = 64 << 10;
/// The largest progress value in an activity's heartbeat, in bytes of JSON.
pub const PROGRESS_BYTES: usize = 64 << 10;
/// The most tags on one instance.
pub const TAGS: usize = 64;
/// The largest tag, key and value together, in bytes.
pub const TAG_BYTES: usize = 1 << 10;
/// The size of an instance's whole memo, and also of all its headers, keys and values together, in bytes.
pub const MEMO_BYTES: usize = 4 << 10;
/// The largest argument or answer of a query, in bytes of JSON.
pub const QUERY_BYTES: usize = 60 << 10;
/// The largest result that a schedule passes from one run to the next, in bytes of JSON.
pub const LAST_RESULT_BYTES: usize = 64 << 10;
/// The most entities in one lock.
pub const LOCKED_ENTITIES: usize = 128;
/// The most tasks in one graph. A chain of this many about fills a history.
pub const GRAPH_TASKS: usize = 200_000;
/// The longest description of a graph's task, in bytes.
pub const TASK_DESCRIPTION_BYTES: usize = 1 << 10;
/// How often one execution can be rewound.
pub const REWINDS: usize = 64;
/// The longest idempotency key of an event or a signal, in bytes.
pub const IDEMPOTENCY_KEY_BYTES: usize = 1 << 10;
/// For at least this long, an event or a signal that has the key of an earlier one does nothing.
pub const KEPT_IDEMPOTENCY_KEYS: Duration = Duration::from_secs(7 * 86_400);
/// The most text that one failure keeps, in bytes. The rest is cut, and the cut is marked.
pub const FAILURE_BYTES: usize = 32 << 10;

/// Input that was refused before anything was written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// A value is over its limit.
    #[error("{what} is too large: {size} {unit}, and the limit is {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// Which value.
        what: String,
        /// The size seen.
        size: usize,
        /// The largest size allowed.
        limit: usize,
        /// What `size` and `limit` count.
        unit: &'static str,
    },
    /// A value has a form that is not allowed.
    #[error("{what} {problem}")]
    #[non_exhaustive]
    Malformed {
        /// Which value.
        what: String,
        /// What is wrong with it.
        problem: String,
    },
}

impl Invalid {
    /// Says that the value called `what` has a `problem`, such as "must not be empty".
    pub fn malformed(what: impl ToString, problem: impl ToString) -> Self {
        Self::Malformed { what: what.to_string(), problem: problem.to_string() }
    }
}

#[doc(hidden)]
pub fn at_most(what: impl ToString, size: usize, limit: usize, unit: &'static str) -> Result<(), Invalid> {
    if size > limit {
        return Err(Invalid::TooLarge { what: what.to_string(), size, limit, unit });
    }
    Ok(())
}

pub(crate) fn check_text(what: &str, text: &str, limit: usize) -> Result<(), Invalid> {
    at_most(what, text.len(), limit, "bytes")?;
    if text.is_empty() {
        return Err(Invalid::malformed(what, "must not be empty"));
    }
    match text.chars().find(|c| c.is_control()) {
        Some(c) => Err(Invalid::malformed(what, format!("must not hold the control character {c:?}"))),
        None => Ok(()),
    }
}

#[doc(hidden)]
pub fn check_name(what: &str, name: &str) -> Result<(), Invalid> {
    check_text(what, name, NAME_BYTES)
}

#[doc(hidden)]
pub fn check_tags(tags: &BTreeMap<String, String>) -> Result<(), Invalid> {
    at_most("the set of tags", tags.len(), TAGS, "tags")?;
    for (key, value) in tags {
        check_text("a tag's key", key, TAG_BYTES)?;
        at_most(format_args!("the tag {key:?}"), key.len() + value.len(), TAG_BYTES, "bytes")?;
    }
    Ok(())
}

/// Checks the idempotency key of an event or a signal.
pub fn check_idempotency_key(key: &str) -> Result<(), Invalid> {
    check_text("the idempotency key", key, IDEMPOTENCY_KEY_BYTES)
}

/// Checks the memo or the headers, whose name is `what`.
pub(crate) fn check_notes(what: &str, notes: &BTreeMap<String, String>) -> Result<(), Invalid> {
    notes.keys().try_for_each(|key| check_name(&format!("a key in {what}"), key))?;
    // Each entry costs a few bytes more than its text, and many tiny ones must not outgrow the record.
    at_most(what, notes.len(), TAGS, "entries")?;
    at_most(what, notes.iter().map(|(key, value)| key.len() + value.len()).sum(), MEMO_BYTES, "bytes")
}

pub(crate) fn check_timeout(what: &str, timeout: Option<Duration>) -> Result<(), Invalid> {
    if timeout == Some(Duration::ZERO) {
        Err(Invalid::malformed(what, "must be more than zero"))
    } else {
        Ok(())
    }
}
