//! The reader thread: it serves the reads that may be long, and watches for other processes' wake-ups.

use std::{
    path::Path,
    sync::mpsc::RecvTimeoutError,
    time::{Duration, Instant},
};

use outlast_core::backend::Wakeups;

use crate::{
    db::Db,
    thread::{Calls, answer},
};

const WATCH_EVERY: Duration = Duration::from_millis(20);
/// After this long with no hints it looks half as often, because waking is most of what idling costs.
const QUIET_AFTER: Duration = Duration::from_secs(1);

/// Serves `calls` until they close, and relays the hints whose serials are above `seen`.
pub(crate) fn serve(mut db: Db<'_>, calls: &Calls, path: &Path, wakeups: &Wakeups, mut seen: i64) {
    let mut watched = Instant::now();
    let mut heard = watched;
    loop {
        let interval = if watched - heard < QUIET_AFTER { WATCH_EVERY } else { 2 * WATCH_EVERY };
        match calls.recv_timeout(interval.saturating_sub(watched.elapsed())) {
            Ok(call) => answer(&mut db, path, call),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if watched.elapsed() >= interval {
            let seen_before = seen;
            if let Err(error) = db.relay_hints(&mut seen, wakeups) {
                tracing::debug!(?path, %error, "could not read other processes' wake-ups");
            }
            watched = Instant::now();
            if seen != seen_before {
                heard = watched;
            }
        }
    }
}
