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

/// The pause between two looks is an eighth of the time since another process last wrote, within these bounds.
/// Busy processes then hear each other at once, and an idle one seldom wakes, which is most of what it costs.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);

/// Serves `calls` until they close, and relays the hints whose serials are above `seen`.
pub(crate) fn serve(mut db: Db<'_>, calls: &Calls, path: &Path, wakeups: &Wakeups, mut seen: i64) {
    let mut watched = Instant::now();
    let mut heard = watched;
    loop {
        let interval = ((watched - heard) / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        match calls.recv_timeout(interval.saturating_sub(watched.elapsed())) {
            Ok(call) => answer(&mut db, path, call),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if watched.elapsed() >= interval {
            watched = Instant::now();
            match db.relay_hints(&mut seen, wakeups) {
                Ok(true) => heard = watched,
                Ok(false) => {}
                Err(error) => tracing::debug!(?path, %error, "could not read other processes' wake-ups"),
            }
        }
    }
}
