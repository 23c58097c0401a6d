//! The writer thread: it commits waiting writes together, under one sync.
//!
//! It also serves the short reads, between transactions, because its cache holds the pages they want.

use std::{collections::VecDeque, path::Path, time::Instant};

use outlast_core::backend::{StoreError, Wakeups};
use rusqlite::Result;

use crate::{
    db::Db,
    error::{is_busy, store_error},
    lock::{Fairness, PATIENCE},
    thread::{Access, Call, Calls, answer},
};

/// A batch takes no further call once it has this many items or bytes.
const BATCH_ITEMS: usize = 4096;
const BATCH_BYTES: usize = 4 << 20;
/// The most calls taken from the queue between two batches, so that reads cannot starve writes.
const MOST_TAKEN: usize = 1024;
/// The log is copied into the file, and then reused, when it has this many pages.
const CHECKPOINT_PAGES: i64 = 2048;

struct Writer<'a, 'c> {
    db: Db<'c>,
    path: &'a Path,
    wakeups: &'a Wakeups,
    /// Writes in the order they came, and when.
    waiting: VecDeque<(Box<dyn Call>, Instant)>,
    fairness: Fairness,
    /// The log's length when a checkpoint last failed to finish, or zero.
    stuck_at: i64,
}

/// Serves `calls` until they close.
pub(crate) fn serve(db: Db<'_>, calls: &Calls, path: &Path, wakeups: &Wakeups) {
    let mut writer =
        Writer { db, path, wakeups, waiting: VecDeque::new(), fairness: Fairness::new(), stuck_at: 0 };
    loop {
        if writer.waiting.is_empty() {
            let Ok(call) = calls.recv() else { return };
            writer.take(call);
        }
        calls.try_iter().take(MOST_TAKEN).for_each(|call| writer.take(call));
        writer.waiting.retain(|(call, _)| !call.is_abandoned());
        if !writer.waiting.is_empty() {
            writer.write_batch();
        }
    }
}

impl Writer<'_, '_> {
    fn take(&mut self, call: Box<dyn Call>) {
        match call.access() {
            Access::Read => answer(&mut self.db, self.path, call),
            Access::Write { .. } => self.waiting.push_back((call, Instant::now())),
        }
    }

    fn batch_len(&self) -> usize {
        let (mut all_items, mut all_bytes) = (0_usize, 0_usize);
        let fills = self.waiting.iter().position(|(call, _)| {
            if let Access::Write { items, bytes } = call.access() {
                (all_items, all_bytes) = (all_items.saturating_add(items.max(1)), all_bytes + bytes);
            }
            all_items >= BATCH_ITEMS || all_bytes >= BATCH_BYTES
        });
        fills.map_or(self.waiting.len(), |last| last + 1)
    }

    fn write_batch(&mut self) {
        let len = self.batch_len();
        let Err(cause) = self.commit(len) else { return self.checkpoint() };
        let error = store_error(self.path, &cause);
        match error {
            _ if is_busy(&cause) => {
                let overdue = self.waiting.partition_point(|(_, since)| since.elapsed() >= PATIENCE);
                return self.reply(overdue, &Err(error));
            }
            // One call may be to blame. The others must not fail with it, least of all one that frees room.
            StoreError::Full(_) | StoreError::Rejected(_) if len > 1 => {
                for _ in 0..len {
                    match self.commit(1) {
                        Ok(()) => {}
                        Err(cause) if is_busy(&cause) => return,
                        Err(cause) => self.reply(1, &Err(store_error(self.path, &cause))),
                    }
                }
            }
            _ => self.reply(len, &Err(error.clone())),
        }
        if matches!(error, StoreError::Full(_)) {
            // If it is the log that cannot grow, starting it afresh makes room.
            self.restart_log();
        }
    }

    /// Runs the first `len` writes in one transaction. They are answered if it commits, and else stay.
    fn commit(&mut self, len: usize) -> Result<()> {
        let asked = self.fairness.give_way();
        let outcome = self.db.write(|db| {
            self.fairness.acquired(asked);
            self.waiting.iter_mut().take(len).try_for_each(|(call, _)| call.run(db))?;
            db.publish_hints(self.wakeups)
        });
        self.fairness.released();
        outcome?;
        self.wakeups.notify(self.db.topics.drain(..));
        self.reply(len, &Ok(()));
        Ok(())
    }

    fn reply(&mut self, len: usize, outcome: &Result<(), StoreError>) {
        self.waiting.drain(..len).for_each(|(call, _)| call.reply(outcome.clone()));
    }

    /// Keeps the log short. SQLite's automatic checkpoint would come before the replies, and it lets other
    /// processes write meanwhile, so that under two busy writers the log would never be reused.
    fn checkpoint(&mut self) {
        let measured = self.db.connection.query_row("PRAGMA wal_checkpoint(NOOP)", [], |row| row.get(1));
        let Ok(pages @ 0_i64..) = measured else { return };
        if pages < self.stuck_at {
            self.stuck_at = 0;
        }
        if pages >= self.stuck_at + CHECKPOINT_PAGES {
            // A long read elsewhere can hold it up. Trying after every commit would then stall them all.
            self.stuck_at = if self.restart_log() { 0 } else { pages };
        }
    }

    fn restart_log(&mut self) -> bool {
        let blocked = self.db.connection.query_row("PRAGMA wal_checkpoint(RESTART)", [], |row| row.get(0));
        self.fairness.released();
        !blocked.unwrap_or_else(|error| {
            tracing::warn!(path = ?self.path, %error, "could not checkpoint the write-ahead log");
            true
        })
    }
}
