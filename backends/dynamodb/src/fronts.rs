//! When each queue was due at the last read of the index.
//!
//! A worker looks at its queues after every hint. A hint comes from this process's own write, which
//! [`Recent`](crate::recent::Recent) already knows, so most of those looks need no query.

use std::{collections::BTreeMap, time::Duration};

use outlast_core::backend::{Millis, Queue};
use tokio::time::Instant;

/// Shorter than the poll interval, so that every poll reads the index.
const MEMORY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Fronts(BTreeMap<Queue, (Option<Millis>, Instant)>);

impl Fronts {
    /// The first due time of `queue`, or `Some(None)` if it was empty. Gives `None` if it must be read.
    pub(crate) fn recall(&self, queue: &Queue) -> Option<Option<Millis>> {
        self.0.get(queue).filter(|(_, at)| at.elapsed() < MEMORY).map(|(due, _)| *due)
    }

    pub(crate) fn learn(&mut self, fronts: impl IntoIterator<Item = (Queue, Option<Millis>)>) {
        let now = Instant::now();
        self.0.retain(|_, (_, at)| now - *at < MEMORY);
        self.0.extend(fronts.into_iter().map(|(queue, due)| (queue, (due, now))));
    }

    pub(crate) fn forget(&mut self) {
        self.0.clear();
    }
}
