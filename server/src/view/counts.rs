//! The counts of a hub.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

/// How many instances a hub has, and what work waits in it.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Counts {
    pub total: u64,
    /// Whether every instance was counted. If not, only the newest were.
    pub exact: bool,
    /// Every status is there.
    pub by_status: BTreeMap<String, u64>,
    pub backlog: Vec<Backlog>,
}

/// The work of one name in one task queue that is due, and that no worker has taken.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Backlog {
    /// `orchestration`, `activity`, `entity`, `query` or `engine`.
    pub kind: String,
    pub queue: String,
    pub name: String,
    /// How many items are due, on a store that can count them.
    pub due: Option<u64>,
    /// How long the oldest has waited.
    pub waited_seconds: f64,
}

impl From<&outlast_client::Counts> for Counts {
    fn from(counts: &outlast_client::Counts) -> Self {
        let backlog = counts.backlog.iter().map(|backlog| Backlog {
            kind: backlog.kind.to_string(),
            queue: backlog.queue.clone(),
            name: backlog.name.clone(),
            due: backlog.due,
            waited_seconds: backlog.waited.as_secs_f64(),
        });
        Self {
            total: counts.total(),
            exact: counts.is_exact,
            by_status: counts.by_status.iter().map(|(status, count)| (status.to_string(), *count)).collect(),
            backlog: backlog.collect(),
        }
    }
}
