//! A new worker may bring the code that stalled instances wait for, so it has them tried again at once.

use std::sync::Arc;

use outlast_core::{
    Status,
    backend::{Filter, ListQuery},
    engine::{Command, Fault, Record, entity, moving, steer},
};

use crate::worker::Shared;

const PAGE: usize = 256;
/// Instances past this many pages are tried again when their own pause ends.
const MOST_PAGES: usize = 64;

pub(crate) async fn retry_stalled(shared: Arc<Shared>) {
    let registry = &shared.registry;
    if (registry.has_orchestrations() || !registry.activities.is_empty() || !registry.entities.is_empty())
        && let Err(error) = retry(&shared).await
    {
        tracing::debug!(%error, "could not look for stalled instances");
    }
}

async fn retry(shared: &Shared) -> Result<(), Fault> {
    let (store, mut filter, mut after) = (&shared.store, Filter::default(), None);
    moving::until_open(store, |_| ()).await;
    filter.statuses.push(Status::Stalled);
    for _ in 0..MOST_PAGES {
        let query = ListQuery::new(filter.clone(), after, PAGE);
        let page = store.retry(|| store.backend().list(query.clone())).await?;
        for stored in &page.instances {
            let is_mine = |record: Record| {
                let waiting = record.unreadable_input().map(|input| &input.activity);
                (record.stall.is_some() && shared.registry.runs_orchestration(record.address()))
                    || waiting.is_some_and(|name| shared.registry.activities.contains_key(name))
            };
            let is_my_entity = |record: Record| {
                record.stall.is_some()
                    && record.entity.is_some()
                    && shared.registry.entities.contains_key(&record.name)
            };
            if Record::read(stored).is_ok_and(is_my_entity) {
                entity::resume(store, &stored.id).await?;
            } else if Record::read(stored).is_ok_and(is_mine) {
                steer(store, &stored.id, None, &Command::Retry).await?;
            }
        }
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    Ok(())
}
