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

/// Serves `calls` until they close, and relays the hints whose serials are above `seen`.
pub(crate) fn serve(mut db: Db<'_>, calls: &Calls, path: &Path, wakeups: &Wakeups, mut seen: i64) {
    let mut watched = Instant::now();
    loop {
        match calls.recv_timeout(WATCH_EVERY.saturating_sub(watched.elapsed())) {
            Ok(call) => answer(&mut db, path, call),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if watched.elapsed() >= WATCH_EVERY {
            if let Err(error) = db.relay_hints(&mut seen, wakeups) {
                tracing::debug!(?path, %error, "could not read other processes' wake-ups");
            }
            watched = Instant::now();
        }
    }
}
