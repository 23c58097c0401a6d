//! Waits for the file's locks, and leaves other processes their share of the write lock.
//!
//! SQLite keeps no queue for a lock: whoever waits has to poll. So waiters poll often, and a busy writer
//! now and then pauses for longer than they sleep.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use rusqlite::Result;

use crate::error::is_busy;

/// How long a call waits for a lock before the store counts as unavailable.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_micros(100);
/// SQLite hands control back after this many polls, so that the thread can see to its other work.
const POLLS: i32 = 200;

const PAUSE: Duration = Duration::from_micros(400);
/// How long a writer goes without a pause when it knows of no rival, and when it does.
const STREAK_ALONE: Duration = Duration::from_millis(50);
const STREAK_SHARED: Duration = Duration::from_millis(5);
/// How long a rival is remembered.
const RIVALRY: Duration = Duration::from_millis(250);

/// The busy handler of every connection.
pub(crate) fn poll_again(polls: i32) -> bool {
    sleep(POLL);
    polls < POLLS
}

/// Repeats `attempt` while the file is locked. SQLite skips the busy handler in some places, as when two
/// connections switch a new file to WAL at once.
pub(crate) fn patiently<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if is_busy(&error) && started.elapsed() < PATIENCE => sleep(POLL),
            outcome => return outcome,
        }
    }
}

/// Decides when the writer stands back.
pub(crate) struct Fairness {
    streak_began: Instant,
    released: Instant,
    rival_until: Instant,
}

impl Fairness {
    pub(crate) fn new() -> Self {
        let now = Instant::now();
        Self { streak_began: now, released: now, rival_until: now }
    }

    /// Pauses if this writer has had the lock for long enough, and returns when it went on to ask for it.
    pub(crate) fn give_way(&mut self) -> Instant {
        let now = Instant::now();
        let streak = if now < self.rival_until { STREAK_SHARED } else { STREAK_ALONE };
        let rest_of_pause = PAUSE.saturating_sub(now - self.released);
        if rest_of_pause.is_zero() || now - self.streak_began >= streak {
            sleep(rest_of_pause);
            self.streak_began = Instant::now();
            return self.streak_began;
        }
        now
    }

    pub(crate) fn acquired(&mut self, asked: Instant) {
        let now = Instant::now();
        if now - asked >= POLL {
            (self.streak_began, self.rival_until) = (now, now + RIVALRY);
        }
    }

    pub(crate) fn released(&mut self) {
        self.released = Instant::now();
    }
}
