//! Lists a hub's heads, a bounded stretch at a time. Tags are left for the engine to filter.

use outlast_core::backend::{Cursor, ListQuery, Listed, Millis, Revision, StoredInstance};

use crate::{
    call::{Db, count, many, one},
    error::Result,
    rows,
};

/// The most heads of each status that one call looks at.
const MOST_HEADS: usize = 2048;
/// A page ends once its records are this large.
const MOST_BYTES: i64 = 4 << 20;
/// Every status's code is below this, with room for those that a later release may store.
const STATUS_CODES: i16 = 32;

impl Db {
    pub(crate) async fn list(&self, query: &ListQuery) -> Result<Listed> {
        let filter = &query.filter;
        let is_wanted = |code: &i16| {
            filter.statuses.is_empty()
                || filter.statuses.iter().any(|status| i16::from(status.code()) == *code)
        };
        // No id is empty, so this is below every head created at that time.
        let before = (filter.created_before.unwrap_or(Millis::MAX), "");
        let below = query.after.as_ref().map_or(before, |after| before.min((after.created_at, &after.id)));
        let is_selective = filter.name.is_some()
            || filter.id_prefix.is_some()
            || filter.parent.is_some()
            || filter.ended_from.or(filter.ended_before).is_some();
        let most_seen = if is_selective { MOST_HEADS } else { query.limit.clamp(64, MOST_HEADS) };
        let found = self
            .call(
                "list",
                &[
                    many(&(0..STATUS_CODES).filter(is_wanted).collect()),
                    one(&filter.created_from.unwrap_or(Millis::MIN)),
                    one(&below.0),
                    one(&below.1),
                    one(&filter.kind.map(|kind| i16::from(kind.0))),
                    one(&filter.name.as_deref()),
                    one(&filter.id_prefix.as_deref()),
                    one(&filter.parent.as_deref()),
                    one(&filter.ended_from),
                    one(&filter.ended_before),
                    one(&count(query.limit)),
                    one(&count(most_seen)),
                    one(&MOST_BYTES),
                ],
            )
            .await?;
        let mut listed = Listed::new(Vec::new(), None);
        for row in &found {
            let id = rows::id(row, 1)?;
            match row.try_get::<_, Option<i64>>(2)?.map(Revision) {
                Some(revision) => {
                    listed.instances.push(StoredInstance::new(id, revision, rows::bytes(row, 3)?))
                }
                None => listed.next = Some(Cursor { created_at: row.try_get(0)?, id }),
            }
        }
        Ok(listed)
    }
}
