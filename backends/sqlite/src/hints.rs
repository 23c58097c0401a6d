//! Carries wake-ups between processes, through a ring of rows that each of them watches.

use outlast_core::backend::{Hints, Wakeups};
use rusqlite::Result;

use crate::{db::Db, rows};

/// The ring keeps at least this many rows.
const KEPT: i64 = 256;
/// Old rows go this many at a time, so that most commits dirty only the ring's last page.
const TRIM_EVERY: i64 = 64;

impl Db<'_> {
    /// Adds the open transaction's topics to the ring, so that they cost no sync of their own.
    pub(crate) fn publish_hints(&mut self, wakeups: &Wakeups) -> Result<()> {
        if self.topics.is_empty() {
            return Ok(());
        }
        let mut hints = Hints::default();
        hints.extend(self.topics.iter().copied());
        let serial = self.sql.add_hints.insert((self.hub, wakeups.encode(&hints)))?;
        if serial % TRIM_EVERY == 0 {
            self.sql.trim_hints.execute([serial - KEPT])?;
        }
        Ok(())
    }

    /// The serial of the ring's newest row.
    pub(crate) fn last_hints(&mut self) -> Result<i64> {
        self.sql.last_hints.query_row([], |row| row.get(0))
    }

    /// Passes on the rows after `seen`, moves it past them, and says whether any came from another process.
    /// While nobody writes, this is one seek in a cached page.
    pub(crate) fn relay_hints(&mut self, seen: &mut i64, wakeups: &Wakeups) -> Result<bool> {
        // All that this process publishes begins as an empty set of hints does.
        let (own, mut heard) = (wakeups.encode(&Hints::default()), false);
        let mut found = self.sql.hints_after.query([*seen])?;
        while let Some(row) = found.next()? {
            let serial: i64 = row.get(0)?;
            let overrun = std::mem::replace(seen, serial) != serial - 1;
            if overrun {
                wakeups.notify_all();
            } else if row.get::<_, i64>(1)? == self.hub {
                let hints = rows::text(row, 2)?;
                heard |= !hints.starts_with(&own);
                wakeups.receive(hints);
            }
        }
        Ok(heard)
    }
}
