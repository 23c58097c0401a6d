//! Listing the heads.

use std::ops::Bound;

use outlast_core::backend::{ListQuery, Listed};

use crate::tables::Tables;

/// The most heads that one page looks at, which bounds how long it holds the lock.
const MOST_EXAMINED: usize = 4096;

impl Tables {
    pub(crate) fn list(&self, query: &ListQuery) -> Listed {
        let end = query.after.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut cursors = self.listing.range((Bound::Unbounded, end)).rev();
        let (mut instances, mut last) = (Vec::new(), None);
        for cursor in cursors.by_ref().take(MOST_EXAMINED) {
            last = Some(cursor);
            let head = self.head(&cursor.id).filter(|head| query.filter.matches(&cursor.id, &head.listing));
            instances.extend(head.map(|head| head.read(&cursor.id)));
            if instances.len() >= query.limit {
                break;
            }
        }
        Listed::new(instances, cursors.next().and(last.cloned()))
    }
}
