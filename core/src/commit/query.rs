//! Carries a query to a worker and its answer back, in a task that leaves nothing behind.
//!
//! Both travel as the task's progress, which has the same limit on every store. The asker removes the task.
//! If it dies first, the task comes due again, and the worker that claims it then removes it.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::{
    Failure, InstanceId, Payload, Status,
    backend::{Change, Expect, Key, Op, Scan, Section, StoredTask, TaskStart, Token},
    format::{Job, Record, codec, keys, route::Address},
    store::{Fault, Store},
};

/// How long an answer waits for its asker.
const KEPT: Duration = Duration::from_secs(60);
/// The pause between two looks grows to that of this try of a store, about 60 ms.
const SLOWEST_LOOK: u32 = 4;

#[derive(Encode, Decode)]
enum Exchange {
    #[n(0)]
    Question(#[n(0)] Payload),
    #[n(1)]
    Answer(#[n(0)] Result<Payload, Failure>),
}

/// What came of a query.
#[derive(Debug)]
pub enum Asked {
    /// A worker ran the handler, or says why it could not.
    Answered(Result<Payload, Failure>),
    /// There is no such instance.
    Missing,
    /// No worker took it in time.
    NoWorker,
    /// A worker took it, and has not answered in time.
    TooSlow,
}

/// Polls, for a bounded time.
struct Patience<'a> {
    store: &'a Store,
    left: Duration,
    looks: u32,
    since: crate::Timestamp,
}

impl Patience<'_> {
    /// Pauses before the next look, unless at most `reserve` is left.
    async fn pause(&mut self, reserve: Duration) -> bool {
        if self.left <= reserve {
            return false;
        }
        let paused = self.store.back_off(self.looks.min(SLOWEST_LOOK)).await;
        let now = self.store.now();
        self.left = self.left.saturating_sub(paused.max(now.since(self.since)));
        (self.looks, self.since) = (self.looks.saturating_add(1), now);
        true
    }
}

/// Asks a worker to run a query's handler, and waits up to `timeout` for the answer.
pub async fn ask(
    store: &Store,
    id: &InstanceId,
    query: &str,
    argument: Payload,
    timeout: Duration,
) -> Result<Asked, Fault> {
    if id.is_reserved() {
        return Ok(Asked::Missing);
    }
    let mut patience = Patience { store, left: timeout, looks: 0, since: store.now() };
    // An asker expects to see the event that it has just raised, so half the time may go to waiting for that.
    let posted = Scan::new(id.clone(), 1).range(Key::MIN, Key::new(0, i64::MAX)).keys_only();
    let mut record = None;
    while let Some(stored) = store.instance(id).await? {
        let record = record.insert(Record::read(&stored)?);
        let is_behind = match record.status() {
            Status::Pending | Status::Running if record.fresh => record.start_at.is_none(),
            Status::Running => {
                record.has_duty() || !store.scan(Section::Inbox, posted.clone()).await?.is_empty()
            }
            _ => false,
        };
        if !is_behind || !patience.pause(timeout / 2).await {
            break;
        }
    }
    let Some(record) = record.filter(|record| !record.is_purging()) else { return Ok(Asked::Missing) };
    let route = Address { is_query: true, ..record.address() }.route();
    let (body, question) =
        (codec::encode(&Job::Query(query.to_owned())), codec::encode(&Exchange::Question(argument)));
    let write = async |op| store.write(Change::new(id.clone(), Expect::Any).op(op)).await;
    loop {
        let (key, token) = (keys::query(store.environment().random()), store.environment().token());
        let start = TaskStart::Leased(token, store.lease());
        write(Op::AddTask { key, route: route.clone(), body: body.clone(), start }).await?;
        write(Op::UpdateTask { key, token, progress: Some(question.clone()), start: TaskStart::At(0) })
            .await?;
        let asked = await_answer(&mut patience, id, key).await;
        write(Op::RemoveTask(key)).await?;
        match asked? {
            Some(asked) => return Ok(asked),
            None if store.instance(id).await?.is_none() => return Ok(Asked::Missing),
            None if patience.pause(Duration::ZERO).await => {}
            None => return Ok(Asked::TooSlow),
        }
    }
}

/// Gives `None` if the task is gone, as it is when the instance is terminated.
async fn await_answer(
    patience: &mut Patience<'_>,
    id: &InstanceId,
    key: Key,
) -> Result<Option<Asked>, Fault> {
    patience.looks = 0;
    loop {
        let has_time = patience.pause(Duration::ZERO).await;
        let Some(task) = patience.store.tasks(Scan::new(id.clone(), 1).range(key, key)).await?.pop() else {
            return Ok(None);
        };
        match exchange(&task)? {
            Some(Exchange::Answer(answer)) => return Ok(Some(Asked::Answered(answer))),
            None => return Ok(None),
            Some(_) if has_time => {}
            Some(_) if task.schedule.token.is_some() => return Ok(Some(Asked::TooSlow)),
            Some(_) => return Ok(Some(Asked::NoWorker)),
        }
    }
}

fn exchange(task: &StoredTask) -> Result<Option<Exchange>, Fault> {
    task.progress.as_ref().map(|bytes| codec::decode("the query", bytes)).transpose()
}

/// The argument of a claimed query, unless its asker is gone.
pub fn question(task: &StoredTask) -> Option<Payload> {
    if let Ok(Some(Exchange::Question(argument))) = exchange(task) { Some(argument) } else { None }
}

/// What stores the answer to a claimed query.
pub fn answer(task: &StoredTask, token: Token, answer: Result<Payload, Failure>) -> Op {
    let start = TaskStart::At(task.schedule.due.saturating_add(KEPT.as_millis() as i64));
    Op::UpdateTask { key: task.key, token, progress: Some(codec::encode(&Exchange::Answer(answer))), start }
}
