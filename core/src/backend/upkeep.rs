//! What operators ask of a store: counts, its own health, and the one thing that a move cannot write in a chunk.

use std::collections::BTreeMap;

use super::{Backend, Filter, InstanceKind, Key, ListQuery, Millis, Queue, QueueQuery, StoreError};
use crate::{
    InstanceId, Status,
    entity::ENTITIES_LISTED,
    format::{Record, check_unsealed},
};

/// The most heads that counting from the listing looks at, and the most reads that it takes.
const MOST_HEADS: u64 = 2000;
const MOST_READS: usize = 32;
const PAGE: usize = 500;

/// How much a hub holds. Its numbers may lag as the listing does, and need not be of one instant.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Census {
    /// The store's time.
    pub now: Millis,
    /// How many heads of [`InstanceKind::ORCHESTRATION`] are listed with each status. One left out has none.
    pub statuses: BTreeMap<Status, u64>,
    /// Whether every head was counted. If not, each number in `statuses` is a lower bound.
    pub is_exact: bool,
    /// Each queue that has something due, once, in any order.
    pub queues: Vec<QueueDepth>,
}

/// What is due in one queue.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueDepth {
    /// The queue.
    pub queue: Queue,
    /// The earliest due time in it.
    pub first_due: Millis,
    /// How many of its items are due, if the store can count them cheaply.
    pub due: Option<u64>,
}

impl QueueDepth {
    /// A depth from its fields.
    pub fn new(queue: Queue, first_due: Millis, due: Option<u64>) -> Self {
        Self { queue, first_due, due }
    }
}

impl Census {
    /// The engine lists every other kind of head before this time, and on a real clock every orchestration
    /// after it. So a store whose index lacks the kind can count by `created_at`.
    #[doc(hidden)]
    pub const ORCHESTRATIONS_FROM: Millis = ENTITIES_LISTED.end;

    /// An exact census that has found nothing yet.
    pub fn new(now: Millis) -> Self {
        Self { now, statuses: BTreeMap::new(), is_exact: true, queues: Vec::new() }
    }

    /// Counts `heads` more with the status whose [`Status::code`] is `code`. One that only a later release
    /// knows makes the census inexact.
    pub fn add(&mut self, code: u8, heads: u64) {
        match Status::ALL.iter().find(|status| status.code() == code) {
            _ if heads == 0 => {}
            Some(&status) => *self.statuses.entry(status).or_default() += heads,
            None => self.is_exact = false,
        }
    }

    /// Counts the newest heads by reading their records.
    pub(super) async fn from_listing<B: Backend + ?Sized>(backend: &B) -> Result<Self, StoreError> {
        let queues = backend.queues(QueueQuery::all()).await?;
        let mut census = Self { is_exact: false, ..Self::new(queues.now) };
        let due = queues.due.into_iter().filter(|&(_, at)| at <= queues.now);
        census.queues = due.map(|(queue, at)| QueueDepth::new(queue, at, None)).collect();

        let filter = Filter { kind: Some(InstanceKind::ORCHESTRATION), ..Filter::default() };
        let mut after = None;
        for _ in 0..MOST_READS {
            let listed = backend.list(ListQuery::new(filter.clone(), after, PAGE)).await?;
            for stored in &listed.instances {
                if check_unsealed("a record", &stored.record).is_err() {
                    return Ok(census);
                }
                if !stored.id.is_reserved() {
                    census.add(Record::read_or_stalled(stored).status().code(), 1);
                }
            }
            after = listed.next;
            census.is_exact = after.is_none();
            if census.is_exact || census.total() >= MOST_HEADS {
                break;
            }
        }
        Ok(census)
    }

    pub(super) fn total(&self) -> u64 {
        self.statuses.values().sum()
    }
}

/// One thing that a store has checked about itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// How it stands.
    pub health: Health,
    /// What was checked: `schema`, or a setting by the store's own name for it.
    pub subject: String,
    /// What was found and, unless all is well, what that risks and what to do. It never holds a password.
    pub detail: String,
}

/// How a [`Finding`] stands, from best to worst. There will be no further grade.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Health {
    /// All is well.
    Good,
    /// It could not be checked, or deserves a look.
    Warning,
    /// Acknowledged writes can be lost, or work cannot go on.
    Problem,
}

impl Finding {
    /// A finding from its fields.
    pub fn new(health: Health, subject: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { health, subject: subject.into(), detail: detail.into() }
    }

    /// Judges the setting `name`, whose value is `found` if it could be read. It should be one of `safe`, of
    /// which the first is advised, and any other value means that `risk`.
    pub fn of_setting(name: &str, found: Option<&str>, safe: &[&str], risk: &str) -> Self {
        let advised = safe.first().copied().unwrap_or_default();
        let (health, detail) = match found {
            Some(value) if safe.contains(&value) => (Health::Good, value.to_owned()),
            Some(value) => (Health::Problem, format!("{value}, so {risk}; set it to {advised}")),
            None => (Health::Warning, format!("could not be read; make sure that it is {advised}")),
        };
        Self::new(health, name, detail)
    }
}

/// A request to set a task's count of deliveries.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recount {
    /// The instance that the task belongs to.
    pub instance: InstanceId,
    /// The task's key.
    pub task: Key,
    /// Its count from now on.
    pub deliveries: u32,
}

impl Recount {
    /// A request from its fields.
    pub fn new(instance: InstanceId, task: Key, deliveries: u32) -> Self {
        Self { instance, task, deliveries }
    }
}
