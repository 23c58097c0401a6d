//! Purges instances some time after they have ended, a bounded round at a time.
//!
//! Each purge is guarded by the revision that it read, so any number of workers can do this at once.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use outlast_core::{
    Invalid, Status, Timestamp,
    backend::{Cursor, Filter, InstanceKind, ListQuery, QueueQuery, StoredInstance},
    engine::{Command, Fault, Record, Steered, Store, is_needed, moving, route, steer},
};
use tokio::time::sleep;

use crate::worker::Shared;

/// Well past a client's default patience, within which it may send a start again.
const SHORTEST_AGE: Duration = Duration::from_secs(60);
/// The mean pause between rounds, unless the last one left work behind.
const PAUSE: Duration = Duration::from_secs(60);
const PAGE: usize = 256;
const PAGES_PER_ROUND: usize = 8;
const PURGES_AT_ONCE: usize = 16;

/// How long an instance is kept after it has ended with each status.
#[derive(Default)]
pub(crate) struct Retention(BTreeMap<Status, Duration>);

/// A walk down the listing, for all the statuses that have one age.
struct Walk {
    age: Duration,
    statuses: Vec<Status>,
    /// Where the last round stopped, so that instances which must stay cannot hide older ones.
    after: Option<Cursor>,
}

impl Retention {
    pub(crate) fn set(&mut self, status: Status, age: Duration) -> Result<(), Invalid> {
        if !status.is_ended() {
            let problem = format!("is {status}, but only an instance that has ended can be purged");
            return Err(Invalid::malformed("the `retention`'s status", problem));
        } else if age < SHORTEST_AGE {
            let problem = format!("must be at least a minute, but is {age:?}");
            return Err(Invalid::malformed("the `retention`'s age", problem));
        }
        self.0.insert(status, age);
        Ok(())
    }

    pub(crate) fn spawn(self, shared: &Arc<Shared>) {
        let mut by_age = BTreeMap::<_, Vec<_>>::new();
        self.0.into_iter().for_each(|(status, age)| by_age.entry(age).or_default().push(status));
        for (age, statuses) in by_age {
            let walk = Walk { age, statuses, after: None };
            shared.spawn(shared.stopping.clone().run_until_cancelled_owned(walk.run(shared.store.clone())));
        }
    }
}

impl Walk {
    async fn run(mut self, store: Store) {
        moving::until_open(&store, |_| ()).await;
        loop {
            let purged = self.round(&store).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "could not look for instances to purge");
                0
            });
            let pause = if purged > 0 && self.after.is_some() { PAUSE / 600 } else { PAUSE };
            // With jitter, so that workers which started together do not race for the same instances.
            sleep(pause / 2 + pause / 256 * u32::from(store.environment().random() as u8)).await;
        }
    }

    /// Returns how many it purged.
    async fn round(&mut self, store: &Store) -> Result<usize, Fault> {
        // The slower of the two clocks, so that a fast one cannot purge early.
        let engine = QueueQuery::new([route::engine().as_str().to_owned()]);
        let now = Timestamp::from_millis(store.backend().queues(engine).await?.now).min(store.now());
        let cut_off = Some((now - self.age).as_millis());
        let mut filter = Filter::default();
        (filter.kind, filter.statuses) = (Some(InstanceKind::ORCHESTRATION), self.statuses.clone());
        // Stores index the time of creation, and what was created after the cut-off cannot have ended before it.
        (filter.created_before, filter.ended_before) = (cut_off, cut_off);
        let mut purged = 0;
        for _ in 0..PAGES_PER_ROUND {
            let page = store.backend().list(ListQuery::new(filter.clone(), self.after.clone(), PAGE)).await?;
            let purges: Vec<_> = page.instances.iter().map(|stored| expire(store, &filter, stored)).collect();
            let mut outcomes = stream::iter(purges).buffer_unordered(PURGES_AT_ONCE);
            while let Some(outcome) = outcomes.next().await {
                match outcome {
                    Ok(is_purged) => purged += usize::from(is_purged),
                    // One that cannot be purged must not hold up the rest.
                    Err(error) => tracing::warn!(%error, "could not purge an instance"),
                }
            }
            self.after.clone_from(&page.next);
            if self.after.is_none() {
                break;
            }
        }
        Ok(purged)
    }
}

/// Purges a listed instance if it is due and nothing needs it, and says whether it did.
async fn expire(store: &Store, filter: &Filter, stored: &StoredInstance) -> Result<bool, Fault> {
    let record = Record::read_or_stalled(stored);
    let Some(ended_at) = record.ended_at() else { return Ok(false) };
    if !filter.matches(&stored.id, &record.listing()) || is_needed(store, &record, |_, _| false).await? {
        return Ok(false);
    }
    Ok(steer(store, &stored.id, Some(record.execution), &Command::Expire(ended_at)).await? == Steered::Done)
}
