//! Counting a hub's instances and its backlog.

use std::{collections::BTreeMap, fmt, time::Duration};

use outlast_core::{
    Status, Timestamp,
    backend::{Census, Queue, QueueKind},
    engine::route::{self, Address},
};

use crate::{Client, Error, Verb};

/// How many instances a hub has, and what work waits in it. [`Client::counts`] reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// The number of instances with each status. Every status is there. Schedules and entities are not counted.
    pub by_status: BTreeMap<Status, u64>,
    /// Whether every instance was counted. If not, only the newest were, and each number is a lower bound.
    pub is_exact: bool,
    /// The work that is due and that no worker has taken, in the order of its kind, task queue and name.
    pub backlog: Vec<Backlog>,
}

/// The work that waits for one orchestration, activity or entity in one task queue.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// What sort of work it is.
    pub kind: WorkKind,
    /// The task queue. It is `default` for work that names none.
    pub queue: String,
    /// The name of the code that it needs. The engine's own work has an empty one.
    pub name: String,
    /// How many items are due, on a store that can count them.
    pub due: Option<u64>,
    /// How long the oldest has waited.
    pub waited: Duration,
}

/// What sort of work waits in a [`Backlog`]. It is shown as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum WorkKind {
    /// Instances that need a turn.
    Orchestration,
    /// Calls of an activity.
    Activity,
    /// Entities that have operations to run.
    Entity,
    /// Queries of an orchestration.
    Query,
    /// What any worker can do: schedules, timeouts and clearing up.
    Engine,
}

impl Client {
    /// Counts the instances by status, and the work that waits for a worker.
    ///
    /// On DynamoDB, and any other store that cannot count, it looks at the newest 2,000 instances or so, and
    /// knows how long a backlog has waited but not its size.
    pub async fn counts(&self) -> Result<Counts, Error> {
        let store = self.store.clone();
        let count = |_| async move { Ok(Counts::new(&store.retry(|| store.backend().census()).await?)) };
        self.clone().intercepted(Verb::Counts, None, count).await
    }
}

impl Counts {
    fn new(census: &Census) -> Self {
        // Each version, priority and depth has a queue of its own.
        let mut merged = BTreeMap::new();
        for depth in &census.queues {
            let (due, first) = merged.entry(describe(&depth.queue)).or_insert((Some(0), depth.first_due));
            *due = due.zip(depth.due).map(|(sum, more): (u64, u64)| sum.saturating_add(more));
            *first = depth.first_due.min(*first);
        }
        let backlog = merged.into_iter().map(|((kind, queue, name), (due, first))| Backlog {
            kind,
            queue: queue.to_owned(),
            name: name.to_owned(),
            due,
            waited: Timestamp::from_millis(census.now).since(Timestamp::from_millis(first)),
        });
        let count = |&status| (status, census.statuses.get(&status).copied().unwrap_or(0));
        Self {
            by_status: Status::ALL.iter().map(count).collect(),
            is_exact: census.is_exact,
            backlog: backlog.collect(),
        }
    }

    /// The number of instances with `status`.
    pub fn of(&self, status: Status) -> u64 {
        self.by_status.get(&status).copied().unwrap_or(0)
    }

    /// The number of instances.
    pub fn total(&self) -> u64 {
        self.by_status.values().sum()
    }
}

/// The kind, the task queue and the name of a queue's work.
fn describe(queue: &Queue) -> (WorkKind, &str, &str) {
    if let Some(name) = route::entity_name(&queue.route) {
        return (WorkKind::Entity, route::DEFAULT_QUEUE, name);
    }
    let Some(address) = Address::of(&queue.route) else {
        return (WorkKind::Engine, route::DEFAULT_QUEUE, "");
    };
    let kind = match queue.kind {
        QueueKind::Instances => WorkKind::Orchestration,
        QueueKind::Tasks if address.is_query => WorkKind::Query,
        QueueKind::Tasks => WorkKind::Activity,
    };
    (kind, address.queue, address.name)
}

impl fmt::Display for WorkKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Orchestration => "orchestration",
            Self::Activity => "activity",
            Self::Entity => "entity",
            Self::Query => "query",
            Self::Engine => "engine",
        })
    }
}
