//! Lists a hub's heads, a bounded stretch at a time. Tags are left for the engine to filter.

use outlast_core::{
    Status,
    backend::{Cursor, ListQuery, Listed, Millis, Revision, StoredInstance},
};
use rusqlite::{Result, params};

use crate::{db::Db, rows};

/// The most heads that one call looks at. A long read would keep the log from being reused.
const MOST_HEADS: usize = 4096;
/// A page ends once its records are this large.
const MOST_BYTES: usize = 4 << 20;

impl Db<'_> {
    pub(crate) fn list(&mut self, query: &ListQuery) -> Result<Listed> {
        let filter = &query.filter;
        let statuses = filter.statuses.iter().map(|status| 1_i64 << status.code()).reduce(|a, b| a | b);
        let statuses = statuses.unwrap_or(!0);
        let wants = |status: Status| statuses & (1 << status.code()) != 0;
        let statement = if wants(Status::Completed) {
            &mut self.sql.list_all
        } else if wants(Status::Pending) || wants(Status::Running) {
            &mut self.sql.list_uncompleted
        } else if filter.statuses == [Status::Stalled] {
            &mut self.sql.list_stalled
        } else {
            &mut self.sql.list_unusual
        };
        // No id is empty, so this is below every head created at that time.
        let before = (filter.created_before.unwrap_or(Millis::MAX), "");
        let below = query.after.as_ref().map_or(before, |after| before.min((after.created_at, &after.id)));
        let mut found = statement.query(params![
            self.hub,
            filter.created_from.unwrap_or(Millis::MIN),
            below.0,
            below.1,
            statuses,
            filter.kind.map(|kind| kind.0),
            filter.name,
            filter.id_prefix,
            filter.parent.as_deref(),
            filter.ended_from,
            filter.ended_before,
        ])?;
        let (mut instances, mut heads, mut bytes) = (Vec::new(), 0, 0);
        while let Some(row) = found.next()? {
            heads += 1;
            if let Some(record) = rows::optional_bytes(row, 3)? {
                bytes += record.len();
                instances.push(StoredInstance::new(rows::id(row, 1)?, Revision(row.get(2)?), record));
            }
            if instances.len() >= query.limit || heads >= MOST_HEADS || bytes >= MOST_BYTES {
                let last = Cursor { created_at: row.get(0)?, id: rows::id(row, 1)? };
                return Ok(Listed::new(instances, found.next()?.map(|_| last)));
            }
        }
        Ok(Listed::new(instances, None))
    }
}
