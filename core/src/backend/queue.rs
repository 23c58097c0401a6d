//! Finding work, claiming it and keeping it.

use std::time::Duration;

use super::{Key, Millis, Route, StoredInstance, StoredTask, Token};
use crate::InstanceId;

/// What waits in a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum QueueKind {
    /// Heads.
    Instances,
    /// Tasks.
    Tasks,
}

/// The heads, or the tasks, that share a route. It exists while one of them has a due time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Queue {
    /// What waits in it.
    pub kind: QueueKind,
    /// Their route.
    pub route: Route,
}

/// Which queues a worker cares about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QueueQuery {
    /// Every queue whose route starts with one of these must be reported, so an empty text asks for all.
    /// Others may be reported too.
    pub prefixes: std::sync::Arc<[String]>,
}

impl QueueQuery {
    /// The queues whose routes start with one of `prefixes`.
    pub fn new(prefixes: impl IntoIterator<Item = String>) -> Self {
        Self { prefixes: prefixes.into_iter().collect() }
    }

    /// Every queue of the hub.
    pub fn all() -> Self {
        Self::new([String::new()])
    }

    /// Whether a queue with this route must be reported.
    pub fn covers(&self, route: &Route) -> bool {
        self.prefixes.iter().any(|prefix| route.as_str().starts_with(prefix.as_str()))
    }
}

/// The queues that hold anything.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Queues {
    /// The store's time.
    pub now: Millis,
    /// Each queue once, in any order, with the earliest due time in it. Leased items count.
    pub due: Vec<(Queue, Millis)>,
}

impl Queues {
    /// A reply from its fields.
    pub fn new(now: Millis, due: Vec<(Queue, Millis)>) -> Self {
        Self { now, due }
    }
}

/// A request for work.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Claim {
    /// The queues to take from, each named once, with the most to take from it.
    pub wants: Vec<(Queue, usize)>,
    /// The token for every lease that this claim takes.
    pub token: Token,
    /// How long those leases last.
    pub lease: Duration,
}

impl Claim {
    /// A claim from its fields.
    pub fn new(wants: Vec<(Queue, usize)>, token: Token, lease: Duration) -> Self {
        Self { wants, token, lease }
    }
}

/// The work that a claim took, in any order, as it is stored after the claim.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Claimed {
    /// The store's time.
    pub now: Millis,
    /// The instances. Their revisions are unchanged.
    pub instances: Vec<ClaimedInstance>,
    /// The tasks.
    pub tasks: Vec<StoredTask>,
}

impl Claimed {
    /// A reply with no work in it yet.
    pub fn new(now: Millis) -> Self {
        Self { now, instances: Vec::new(), tasks: Vec::new() }
    }
}

/// An instance that a claim took.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClaimedInstance {
    /// Its head.
    pub instance: StoredInstance,
    /// How often it has been claimed since its state was written or its lease released, this time included.
    pub deliveries: u32,
    /// Whether [`Backend::inbox`](super::Backend::inbox) has anything for it. It may be true in doubt.
    pub waiting: bool,
}

impl ClaimedInstance {
    /// A claimed instance from its fields.
    pub fn new(instance: StoredInstance, deliveries: u32, waiting: bool) -> Self {
        Self { instance, deliveries, waiting }
    }
}

/// A lease on an instance or on one of its tasks. It is plain data, good in any process.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lease {
    /// The instance.
    pub instance: InstanceId,
    /// The task, or `None` for a lease on the instance itself.
    pub task: Option<Key>,
    /// The fencing token.
    pub token: Token,
}

/// A request to extend leases.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Renew {
    /// The leases. There may be some thousands.
    pub leases: Vec<Lease>,
    /// How long each lasts from now.
    pub lease: Duration,
}

impl Renew {
    /// A request from its fields.
    pub fn new(leases: Vec<Lease>, lease: Duration) -> Self {
        Self { leases, lease }
    }
}

/// What renewing found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewal {
    /// The lease is extended.
    Held,
    /// The lease is extended, and its task is marked as cancelled.
    Cancelled,
    /// The item is gone, or has another token or none.
    Lost,
}
