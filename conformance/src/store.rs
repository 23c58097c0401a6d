//! A case's connection to the backend. Its methods fail the case on an error, and wait for what may lag.

use std::{
    fmt::Debug,
    panic::resume_unwind,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::try_join_all;
use outlast_core::{
    InstanceId,
    backend::{
        Backend, Change, Chunk, Claim, Claimed, ClaimedInstance, Entry, Expect, Filter, Hub, InboxQuery,
        Lease, LeaseChange, ListQuery, Millis, Op, Queue, QueueQuery, Queues, Renew, Renewal, Revision, Scan,
        Section, StoreError, StoredInstance, StoredTask, Token, Written,
    },
};

use crate::{
    runner::{Trial, Watched},
    samples::*,
};

/// More entries than a case keeps in one instance, unless it fills a chunk to the store's limit.
const ALL: usize = 10_000;

#[derive(Clone)]
pub(crate) struct Store {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) hub: Hub,
    trial: Arc<Trial>,
}

/// All that can be read of one instance.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Contents {
    pub(crate) head: Option<StoredInstance>,
    pub(crate) pages: Vec<Entry>,
    pub(crate) messages: Vec<Entry>,
    pub(crate) tasks: Vec<StoredTask>,
}

impl Store {
    pub(crate) async fn open(trial: Arc<Trial>, hub: Hub) -> Self {
        let backend =
            (trial.open)(hub.clone()).await.unwrap_or_else(|error| panic!("`open` failed: {error}"));
        Self { backend: Arc::new(Watched(backend, trial.clone())), hub, trial }
    }

    /// How long ago a write of this case was last answered, on any connection.
    pub(crate) fn since_last_write(&self) -> Duration {
        self.trial.last_write.lock().elapsed()
    }

    /// Names the rule that the case checks from here on.
    pub(crate) fn rule(&self, rule: &'static str) {
        *self.trial.rule.lock() = rule;
    }

    /// A further connection to the same hub.
    pub(crate) async fn connect(&self) -> Self {
        self.connect_to(self.hub.clone()).await
    }

    pub(crate) async fn connect_to(&self, hub: Hub) -> Self {
        Self::open(self.trial.clone(), hub).await
    }

    /// Drops this connection, and only then opens another.
    pub(crate) async fn reopen(self) -> Self {
        drop(self.backend);
        Self::open(self.trial, self.hub).await
    }

    /// Runs `count` numbered jobs at once, over up to four connections.
    pub(crate) async fn race<T, F>(&self, count: usize, job: impl Fn(Self, usize) -> F) -> Vec<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let mut stores = vec![self.clone()];
        while stores.len() < count.min(4) {
            stores.push(self.connect().await);
        }
        let jobs: Vec<_> =
            (0..count).map(|n| tokio::spawn(job(stores[n % stores.len()].clone(), n))).collect();
        try_join_all(jobs).await.unwrap_or_else(|error| resume_unwind(error.into_panic()))
    }

    pub(crate) async fn write(&self, chunk: impl Into<Chunk>) -> Written {
        answer("write", self.backend.write(chunk.into()).await)
    }

    /// Writes a chunk whose guards hold, and returns `waiting`.
    pub(crate) async fn apply(&self, chunk: impl Into<Chunk>) -> bool {
        let chunk = chunk.into();
        match self.write(chunk.clone()).await {
            Written::Applied { waiting } => waiting,
            refused => panic!("a chunk whose guards hold was {refused:?}: {}", outline(&chunk)),
        }
    }

    /// Writes a chunk in which the changes at `failing` have guards that fail.
    pub(crate) async fn refuse_at(&self, failing: &[usize], chunk: Chunk) {
        match self.write(chunk.clone()).await {
            Written::Refused(at) if !at.is_empty() && at.iter().all(|at| failing.contains(at)) => {}
            other => {
                panic!("the guards at {failing:?} fail, but the reply was {other:?}: {}", outline(&chunk))
            }
        }
    }

    /// Writes a change with a guard that fails, which must leave its instance as it was.
    pub(crate) async fn refuse(&self, change: Change) {
        let id = change.instance.clone();
        let before = self.contents(&id).await;
        self.refuse_at(&[0], change.into()).await;
        assert_eq!(self.contents(&id).await, before, "a refused chunk changed {id:?}");
    }

    /// Creates an open head on [`ROUTE`].
    pub(crate) async fn create(&self, name: &str, lease: LeaseChange) -> (InstanceId, Revision) {
        let (id, revision) = (id(name), revision());
        self.apply(on(&id, Expect::Absent).update(revision, Some(state("created")), lease)).await;
        (id, revision)
    }

    /// Changes a head's lease but not its state, and returns the new revision.
    pub(crate) async fn set_lease(&self, id: &InstanceId, expect: Expect, lease: LeaseChange) -> Revision {
        let revision = revision();
        self.apply(on(id, expect).update(revision, None, lease)).await;
        revision
    }

    /// Applies `ops` in order, in as many chunks as the store's limits call for.
    pub(crate) async fn fill(&self, id: &InstanceId, expect: Expect, ops: Vec<Op>) {
        let limits = self.backend.limits();
        let largest = ops.iter().map(Op::size).max().unwrap_or(0).max(1);
        for ops in ops.chunks((limits.items_per_write() - 1).min(limits.bytes_per_write() / largest)) {
            self.apply(on(id, expect).ops(ops.to_vec())).await;
        }
    }

    /// Applies small changes that have no ops, in as many chunks as the store's limits call for.
    pub(crate) async fn apply_all(&self, changes: Vec<Change>) {
        let limits = self.backend.limits();
        // Each head past the second counts against the bytes of a write.
        for changes in changes.chunks(limits.items_per_write().min(2 + limits.bytes_per_write() / 4096)) {
            self.apply(Chunk::new(changes.to_vec())).await;
        }
    }

    pub(crate) async fn head(&self, id: &InstanceId) -> Option<StoredInstance> {
        answer("instance", self.backend.instance(id).await)
    }

    pub(crate) async fn scan(&self, section: Section, scan: Scan) -> Vec<Entry> {
        answer("scan", self.backend.scan(section, scan).await)
    }

    pub(crate) async fn pages(&self, id: &InstanceId) -> Vec<Entry> {
        self.scan(Section::Pages, Scan::new(id.clone(), ALL)).await
    }

    /// The whole inbox, due or not.
    pub(crate) async fn messages(&self, id: &InstanceId) -> Vec<Entry> {
        self.scan(Section::Inbox, Scan::new(id.clone(), ALL)).await
    }

    pub(crate) async fn inbox(&self, id: &InstanceId, limit: usize) -> Vec<Entry> {
        answer("inbox", self.backend.inbox(InboxQuery::new(id.clone(), limit)).await)
    }

    pub(crate) async fn scan_tasks(&self, scan: Scan) -> Vec<StoredTask> {
        answer("tasks", self.backend.tasks(scan).await)
    }

    pub(crate) async fn tasks(&self, id: &InstanceId) -> Vec<StoredTask> {
        self.scan_tasks(Scan::new(id.clone(), ALL)).await
    }

    pub(crate) async fn only_task(&self, id: &InstanceId) -> StoredTask {
        only(self.tasks(id).await)
    }

    pub(crate) async fn contents(&self, id: &InstanceId) -> Contents {
        self.contents_up_to(id, ALL).await
    }

    pub(crate) async fn contents_up_to(&self, id: &InstanceId, limit: usize) -> Contents {
        let scan = Scan::new(id.clone(), limit);
        Contents {
            head: self.head(id).await,
            pages: self.scan(Section::Pages, scan.clone()).await,
            messages: self.scan(Section::Inbox, scan.clone()).await,
            tasks: self.scan_tasks(scan).await,
        }
    }

    /// Follows the listing to its end, `limit` heads at a time.
    pub(crate) async fn list(&self, filter: &Filter, limit: usize) -> Vec<StoredInstance> {
        let (mut heads, mut after) = (Vec::new(), None);
        loop {
            let query = ListQuery::new(filter.clone(), after.clone(), limit);
            let page = answer("list", self.backend.list(query).await);
            assert!(page.instances.len() <= limit, "a page of {limit} held {} heads", page.instances.len());
            heads.extend(page.instances);
            let Some(next) = page.next else { return heads };
            assert!(
                after.as_ref().is_none_or(|after| next < *after),
                "the cursor went from {after:?} to {next:?}"
            );
            after = Some(next);
        }
    }

    /// Waits until the whole listing is `expected`.
    pub(crate) async fn await_listing(&self, limit: usize, expected: &[InstanceId]) {
        let mut patience = Patience::new();
        loop {
            let ids: Vec<_> =
                self.list(&Filter::default(), limit).await.into_iter().map(|head| head.id).collect();
            if ids == expected {
                return;
            }
            patience.wait(format!("in pages of {limit} the listing is {ids:?}, not {expected:?}")).await;
        }
    }

    pub(crate) async fn queues(&self, query: QueueQuery) -> Queues {
        let queues = answer("queues", self.backend.queues(query).await);
        let mut names: Vec<_> = queues.due.iter().map(|(queue, _)| queue).collect();
        names.sort();
        assert!(names.windows(2).all(|pair| pair[0] != pair[1]), "a queue was named twice: {names:?}");
        queues
    }

    pub(crate) async fn now(&self) -> Millis {
        self.queues(QueueQuery::all()).await.now
    }

    /// Waits until the store's clock is past `time`.
    pub(crate) async fn pass(&self, time: Millis) {
        let mut patience = Patience::new();
        while self.now().await <= time {
            patience.wait(format!("the store's clock has not passed {time}")).await;
        }
    }

    /// Waits until every [`SHORT`] lease taken so far has expired.
    pub(crate) async fn outlast_short_leases(&self) {
        self.pass(self.now().await + SHORT.as_millis() as Millis + 1).await;
    }

    /// Waits until the first due time of `queue`, or `None` if it is not reported, is `wanted`.
    pub(crate) async fn await_due(&self, queue: &Queue, wanted: impl Fn(Option<Millis>) -> bool) {
        let mut patience = Patience::new();
        loop {
            let Queues { now, due, .. } = self.queues(QueueQuery::all()).await;
            let due = due.into_iter().find(|(named, _)| named == queue).map(|(_, due)| due);
            if wanted(due) {
                return;
            }
            patience.wait(format!("at {now}, `queues` gives {due:?} as the due time of {queue:?}")).await;
        }
    }

    /// Waits until `queue` is not reported, and checks that nothing can be claimed from it.
    pub(crate) async fn await_empty(&self, queue: &Queue) {
        self.claim_nothing(queue).await;
        self.await_due(queue, |due| due.is_none()).await;
    }

    /// One claim, which may come back short.
    pub(crate) async fn claim(&self, wants: Vec<(Queue, usize)>, token: Token, lease: Duration) -> Claimed {
        let most: usize = wants.iter().map(|(_, most)| most).sum();
        let claimed = answer("claim", self.backend.claim(Claim::new(wants, token, lease)).await);
        let taken = claimed.instances.len() + claimed.tasks.len();
        assert!(taken <= most, "a claim for {most} items took {taken}");
        claimed
    }

    pub(crate) async fn claim_nothing(&self, queue: &Queue) {
        let claimed = self.claim(vec![(queue.clone(), 10)], token(), LONG).await;
        assert!(claimed.instances.is_empty() && claimed.tasks.is_empty(), "nothing is due, yet: {claimed:?}");
    }

    /// Claims until it gets one item.
    pub(crate) async fn claim_one(&self, queue: &Queue, token: Token, lease: Duration) -> Claimed {
        let mut patience = Patience::new();
        loop {
            let claimed = self.claim(vec![(queue.clone(), 1)], token, lease).await;
            if !claimed.instances.is_empty() || !claimed.tasks.is_empty() {
                return claimed;
            }
            patience.wait(format!("nothing can be claimed from {queue:?}")).await;
        }
    }

    pub(crate) async fn claim_head(&self, token: Token, lease: Duration) -> ClaimedInstance {
        only(self.claim_one(&heads_on(ROUTE), token, lease).await.instances)
    }

    pub(crate) async fn claim_task(&self, token: Token, lease: Duration) -> StoredTask {
        only(self.claim_one(&tasks_on(ROUTE), token, lease).await.tasks)
    }

    pub(crate) async fn renew(&self, leases: Vec<Lease>, lease: Duration) -> Vec<Renewal> {
        answer("renew", self.backend.renew(Renew::new(leases, lease)).await)
    }

    pub(crate) async fn renew_one(&self, lease: Lease) -> Renewal {
        only(self.renew(vec![lease], LONG).await)
    }
}

/// Paces a loop that waits for a condition, and fails the case if it never comes.
pub(crate) struct Patience {
    since: Instant,
    pause: Duration,
}

impl Patience {
    pub(crate) const LIMIT: Duration = Duration::from_secs(60);

    pub(crate) fn new() -> Self {
        Self { since: Instant::now(), pause: Duration::from_millis(2) }
    }

    pub(crate) async fn wait(&mut self, seen: String) {
        assert!(self.since.elapsed() < Self::LIMIT, "after {:?}, {seen}", Self::LIMIT);
        tokio::time::sleep(self.pause).await;
        self.pause = next_pause(self.pause, self.since.elapsed());
    }
}

/// A long wait looks less often, so that its looks do not slow down what it waits for.
pub(crate) fn next_pause(pause: Duration, waited: Duration) -> Duration {
    (pause * 2).min((waited / 8).clamp(Duration::from_millis(50), Duration::from_millis(250)))
}

pub(crate) fn only<T: Debug>(items: Vec<T>) -> T {
    let [item] = items.try_into().unwrap_or_else(|items| panic!("expected one item, but got {items:?}"));
    item
}

fn answer<T>(method: &str, reply: Result<T, StoreError>) -> T {
    reply.unwrap_or_else(|error| panic!("`{method}` failed: {error}"))
}

fn outline(chunk: &Chunk) -> String {
    format!("{:.1500}", format!("{:?}", chunk.changes()))
}
