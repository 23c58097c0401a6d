//! Listing the heads. The status, the time of creation and the id's prefix are filtered here.

use std::collections::BTreeSet;

use outlast_core::backend::{Cursor, ListQuery, Listed, Millis, StoreError};

use crate::{
    layout::{self, Blob},
    link::Link,
    scripts::LIST,
};

/// The most heads in one page.
const MOST_HEADS: usize = 256;
/// The most places that one page looks at, in search of an id's prefix.
const MOST_EXAMINED: usize = 1024;

impl Link {
    pub(crate) async fn list(&self, query: &ListQuery) -> Result<Listed, StoreError> {
        let (filter, limit) = (&query.filter, query.limit.clamp(1, MOST_HEADS));
        let examined = if filter.id_prefix.is_some() { MOST_EXAMINED } else { limit };
        let mut places = self.places(query, examined + 1).await?.into_iter().peekable();
        let (mut ids, mut last) = (Vec::new(), None);
        for place in places.by_ref().take(examined) {
            let cursor = decode_place(&place).ok_or_else(|| self.damaged())?;
            if cursor.id.starts_with(filter.id_prefix.as_deref().unwrap_or_default()) {
                ids.push(cursor.id.clone());
            }
            last = Some(cursor);
            if ids.len() == limit {
                break;
            }
        }
        Ok(Listed::new(self.heads(&ids).await?, places.peek().and(last)))
    }

    /// Places in the listing's order. Only the first `most` are sure to have no gaps between them.
    async fn places(&self, query: &ListQuery, most: usize) -> Result<Vec<Blob>, StoreError> {
        let filter = &query.filter;
        let before = layout::encode_created(filter.created_before.unwrap_or(Millis::MAX)).to_vec();
        let below = query.after.iter().map(encode_place).fold(before, Ord::min);
        let lowest = layout::encode_created(filter.created_from.unwrap_or(Millis::MIN));
        let mut call = self.call(&LIST);
        call.arg(below).arg(&lowest[..]).arg(most);
        for status in BTreeSet::from_iter(&filter.statuses) {
            call.arg(&[b's', status.code()][..]);
        }
        if filter.statuses.is_empty() {
            call.arg("a");
        }
        let mut places: Vec<Blob> = self.run(&LIST, &call).await?;
        places.sort_unstable_by(|a, b| b.cmp(a));
        Ok(places)
    }
}

fn encode_place(cursor: &Cursor) -> Vec<u8> {
    [&layout::encode_created(cursor.created_at), cursor.id.as_bytes()].concat()
}

fn decode_place(place: &[u8]) -> Option<Cursor> {
    let (created, id) = place.split_first_chunk()?;
    Some(Cursor { created_at: layout::decode_created(*created), id: layout::decode_id(id)? })
}
