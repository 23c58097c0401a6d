//! Listing heads, by merging the shards of an index and then reading the heads from the table.
//!
//! The indexes hold no records, so a step that leaves the listing as it is costs them nothing.

use std::collections::HashMap;

use aws_sdk_dynamodb::types::KeysAndAttributes;
use futures_util::future::try_join_all;
use outlast_core::{
    InstanceId, Status,
    backend::{Cursor, Filter, ListQuery, Listed, Listing, Millis, StoreError, StoredInstance},
};

use crate::{
    error::{of_build, of_sdk, unavailable},
    expression::Expression,
    item::{Fields, Part, damaged, number, shard_of, text},
    migrate::{LISTING, STALLED},
    store::Shared,
    table::{Query, back_off, retry},
};

/// Part of the stored layout.
const SHARDS: u8 = 4;
/// The most heads in a page, which is the most that one request can read.
const MOST_LISTED: usize = 100;
/// The attributes that the index carries for filters.
pub(crate) const FILTERED: [&str; 5] = ["kind", "status", "name", "parent", "ended"];

impl Shared {
    pub(crate) fn set_listing(&self, id: &InstanceId, listing: &Listing, head: &mut Expression) {
        head.set(LISTING, text(format!("{}#{}", self.hub, shard_of(id, SHARDS))));
        head.set_or_remove(STALLED, (listing.status == Status::Stalled).then(|| text(self.hub.as_str())));
        head.set("place", text(place(listing.created_at, id)));
        head.set("kind", number(listing.kind.0));
        head.set("status", number(listing.status.code()));
        head.set("name", text(&listing.name));
        head.set_or_remove("parent", listing.parent.as_ref().map(|parent| text(parent.as_str())));
        head.set_or_remove("ended", listing.ended_at.map(number));
    }

    pub(crate) async fn list(&self, query: &ListQuery) -> Result<Listed, StoreError> {
        let (filter, limit) = (&query.filter, query.limit.min(MOST_LISTED));
        let (entries, mut has_more) = self.entries(query).await?;
        let (mut wanted, mut last) = (Vec::new(), None);
        for (cursor, entry) in entries {
            let is_too_old = filter.created_from.is_some_and(|from| cursor.created_at < from);
            if is_too_old || wanted.len() == limit {
                has_more = !is_too_old;
                break;
            }
            if may_match(filter, &cursor.id, &entry) {
                wanted.push(cursor.clone());
            }
            last = Some(cursor);
        }
        Ok(Listed::new(self.heads(&wanted).await?, last.filter(|_| has_more)))
    }

    /// The next entries of the index, in order and with no gaps, and whether more may follow.
    async fn entries(&self, query: &ListQuery) -> Result<(Vec<(Cursor, Fields)>, bool), StoreError> {
        let (index, partitions) = if query.filter.statuses == [Status::Stalled] {
            (STALLED, vec![self.hub.to_string()])
        } else {
            (LISTING, (0..SHARDS).map(|shard| format!("{}#{shard}", self.hub)).collect())
        };
        let after = query.after.as_ref().map(|after| place(after.created_at, &after.id));
        let below = after.into_iter().chain(query.filter.created_before.map(|at| place(at, ""))).min();
        let reads = partitions.into_iter().map(|partition| {
            let mut keys = Expression::default();
            keys.require(&format!("#{index} = ?"), [text(partition)]);
            if let Some(below) = &below {
                keys.require("#place < ?", [text(below)]);
            }
            let query = Query { index: Some(index), keys, backwards: true, ..Query::default() };
            self.table.query(Query { limit: MOST_LISTED, ..query })
        });
        // Below the end of a shard that was cut short, the others' entries would leave gaps.
        let (mut entries, mut floor) = (Vec::new(), None);
        for shard in try_join_all(reads).await? {
            floor = floor.max(shard.get(MOST_LISTED - 1).map(cursor).transpose()?);
            for entry in shard {
                entries.push((cursor(&entry)?, entry));
            }
        }
        entries.retain(|(cursor, _)| Some(cursor) >= floor.as_ref());
        entries.sort_unstable_by(|(a, _), (b, _)| b.cmp(a));
        Ok((entries, floor.is_some()))
    }

    /// Reads the heads that are still at these places, in the same order.
    async fn heads(&self, places: &[Cursor]) -> Result<Vec<StoredInstance>, StoreError> {
        let mut keys: Vec<_> = places.iter().map(|place| self.key(&place.id, Part::Head)).collect();
        // A head that has just moved can be in the index twice, and a request may not repeat a key.
        let mut seen = std::collections::HashSet::new();
        keys.retain(|key| seen.insert(key.get("pk").and_then(|pk| pk.as_s().ok()).cloned()));
        let (mut heads, mut tries) = (HashMap::new(), 0);
        while !keys.is_empty() {
            if tries > MOST_LISTED as u32 {
                return Err(unavailable("a batch of reads was never completed"));
            }
            let batch = KeysAndAttributes::builder().set_keys(Some(keys)).consistent_read(true).build();
            let request =
                self.table.client.batch_get_item().request_items(&self.table.name, batch.map_err(of_build)?);
            let reply =
                retry(|_| async { request.clone().send().await.map_err(|error| of_sdk(&error)) }).await?;
            for head in reply.responses.into_iter().flat_map(HashMap::into_values).flatten().map(Fields) {
                heads.insert(head.text("place")?.to_owned(), head.into_instance()?);
            }
            let unread = reply.unprocessed_keys.into_iter().flat_map(HashMap::into_values);
            keys = unread.flat_map(|batch| batch.keys).collect();
            if !keys.is_empty() {
                back_off(tries).await;
            }
            tries += 1;
        }
        Ok(places.iter().filter_map(|at| heads.remove(&place(at.created_at, &at.id))).collect())
    }
}

/// Text that sorts as [`Cursor`] does.
fn place(created_at: Millis, id: &str) -> String {
    format!("{:016x}{id}", (created_at ^ i64::MIN).cast_unsigned())
}

fn cursor(entry: &Fields) -> Result<Cursor, StoreError> {
    let time = entry.text("place")?.get(..16).and_then(|hex| u64::from_str_radix(hex, 16).ok());
    Ok(Cursor { created_at: time.ok_or_else(|| damaged("place"))?.cast_signed() ^ i64::MIN, id: entry.id()? })
}

/// Applies every condition but the tags, which are not stored, and the time of creation.
fn may_match(filter: &Filter, id: &InstanceId, entry: &Fields) -> bool {
    let (status, ended) = (entry.number::<u8>("status").ok(), entry.number::<Millis>("ended").ok());
    filter.kind.is_none_or(|kind| entry.number("kind") == Ok(kind.0))
        && (filter.statuses.is_empty() || filter.statuses.iter().any(|wanted| Some(wanted.code()) == status))
        && filter.name.as_deref().is_none_or(|name| entry.text("name") == Ok(name))
        && filter.id_prefix.as_deref().is_none_or(|prefix| id.starts_with(prefix))
        && filter.parent.as_deref().is_none_or(|parent| entry.text("parent") == Ok(parent))
        && filter.ended_from.is_none_or(|from| ended.is_some_and(|at| at >= from))
        && filter.ended_before.is_none_or(|before| ended.is_some_and(|at| at < before))
}
