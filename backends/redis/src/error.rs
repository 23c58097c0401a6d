//! Sorts the driver's errors into the contract's three kinds, and names the server in each.

use std::fmt::Display;

use outlast_core::backend::StoreError;
use redis::{ErrorKind, RedisError};

/// The codes of a server that may be able to answer later.
const PASSING: [&str; 11] = [
    "ASK",
    "BUSY",
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "MISCONF",
    "MOVED",
    "NOREPLICAS",
    "NOSCRIPT",
    "READONLY",
    "TRYAGAIN",
];

pub(crate) fn store_error(server: impl Display, error: &RedisError) -> StoreError {
    let cause = error.to_string();
    let text = describe(&server, &cause);
    match error.code() {
        Some("OOM") => StoreError::Full(text),
        Some("MISCONF") if cause.contains("No space left") => StoreError::Full(text),
        Some("NOAUTH") => {
            rejected(server, "authentication failed: it needs a password, and the URL has none")
        }
        Some("WRONGPASS") => rejected(server, "authentication failed: the user or the password is wrong"),
        Some(code) if PASSING.contains(&code) => StoreError::Unavailable(text),
        _ if cause.contains("max number of clients") => StoreError::Unavailable(text),
        // The driver reports a failed TLS handshake as it does a broken connection.
        _ if cause.contains("invalid peer certificate") => StoreError::Rejected(text),
        _ if matches!(error.kind(), ErrorKind::Io | ErrorKind::Parse) => StoreError::Unavailable(text),
        _ => StoreError::Rejected(text),
    }
}

/// Whether the connection is broken, or leads to a server that no longer has the hub.
pub(crate) fn needs_new_connection(error: &RedisError) -> bool {
    matches!(error.kind(), ErrorKind::Io | ErrorKind::Parse)
        || matches!(error.code(), Some("CLUSTERDOWN" | "MASTERDOWN" | "MOVED" | "NOAUTH" | "READONLY"))
}

pub(crate) fn rejected(server: impl Display, problem: impl Display) -> StoreError {
    StoreError::Rejected(describe(server, problem))
}

pub(crate) fn unavailable(server: impl Display, problem: impl Display) -> StoreError {
    StoreError::Unavailable(describe(server, problem))
}

fn describe(server: impl Display, problem: impl Display) -> String {
    format!("Redis at {server}: {problem}")
}
