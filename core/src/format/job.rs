//! What a task asks a worker to do.

use minicbor::{Decode, Encode};

use super::{Record, codec, keys, route};
use crate::{
    ExecutionId, HistoryEvent, InstanceId, Terms,
    backend::{Key, Op, StoredTask, TaskStart},
    history::{HistoryReader, OpenCall, Position},
    store::{Fault, Store},
};

/// The body of a task.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Job {
    /// Run an activity for this execution.
    #[n(0)]
    Activity(#[n(0)] ExecutionId, #[n(1)] Call, #[n(2)] Option<Inheritance>),
    /// Work that needs no user's code.
    #[n(1)]
    Errand(#[n(0)] Errand),
    /// Answer the query of this name. Its argument, and then its answer, are the task's progress.
    #[n(2)]
    Query(#[n(0)] String),
}

/// What any worker can do.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Errand {
    /// Remove pages that nothing needs.
    #[n(0)]
    Sweep(#[n(0)] Sweep),
    /// Fail the instance that began with this execution, because its time is up.
    #[n(1)]
    TimeOut(#[n(0)] ExecutionId),
    /// Cancel or terminate the children that are to end with the instance that began with this execution.
    #[n(2)]
    EndChildren(#[n(0)] ExecutionId),
    /// Get an outcome from the child that is scheduled at this place, for a parent that was rewound or has to wait for
    /// the child's id.
    #[n(3)]
    Rejoin(#[n(0)] ExecutionId, #[n(1)] Position),
    /// Cancel children whose calls this execution has left open.
    #[n(4)]
    AbandonChildren(#[n(0)] ExecutionId, #[n(1)] Abandoning),
    /// Fire the timer of this execution and step, once nothing of this child runs any more.
    #[n(5)]
    AwaitWindDown(#[n(0)] ExecutionId, #[n(1)] u32, #[n(2)] crate::InstanceId),
    /// Remove the idempotency keys of the events and signals that were sent before this time.
    #[n(10)]
    ExpireKeys(#[n(0)] crate::Timestamp),
}

/// Which of an execution's children are cancelled. One that is to run on never is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Abandoning {
    /// Those that have not begun.
    #[n(0)]
    Unstarted,
    /// All of them.
    #[n(1)]
    All,
    /// Also those of its instance's other executions, and the descendants of those that have ended.
    #[n(2)]
    Descendants,
}

/// Which activities are stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Stopping {
    /// Those of one execution that have not started and are not shielded.
    #[n(0)]
    Unstarted,
    /// Those of all its instance's executions that are not shielded.
    #[n(1)]
    Unshielded,
    /// All of those.
    #[n(2)]
    All,
}

/// The memo and the headers for an activity.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Inheritance {
    /// A copy of them.
    #[n(0)]
    Inline(#[n(0)] Terms),
    /// They are large, and only in the instance's record.
    #[n(1)]
    InRecord,
}

/// An `ActivityScheduled` event.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Call {
    /// A copy of it.
    #[n(0)]
    Inline(#[n(0)] HistoryEvent),
    /// Its place in the history, because it is large.
    #[n(1)]
    At(#[n(0)] Position),
    /// The place of a `CallLeftOpen` event that holds it, in the history of this execution.
    #[n(2)]
    LeftOpen(#[n(0)] ExecutionId, #[n(1)] Position),
}

/// A range of pages to remove.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Sweep {
    #[n(0)]
    first: (i64, i64),
    #[n(1)]
    last: (i64, i64),
    /// Whether to wait until no activity in the range is left, since one may have its input there.
    #[n(2)]
    pub(crate) spares_activities: bool,
}

impl Job {
    /// Decodes a task's body.
    pub fn read(task: &StoredTask) -> Result<Self, Fault> {
        codec::decode("the task", &task.body)
    }
}

impl Errand {
    pub(crate) fn task(self, key: Key, start: TaskStart) -> Op {
        Op::AddTask { key, route: route::engine(), body: codec::encode(&Job::Errand(self)), start }
    }
}

impl Inheritance {
    /// The terms, read from the record if need be.
    pub async fn load(this: Option<Self>, store: &Store, id: &InstanceId) -> Result<Terms, Fault> {
        match this {
            None => Ok(Terms::NONE),
            Some(Self::Inline(terms)) => Ok(terms),
            Some(Self::InRecord) => Ok(Record::read(&store.instance(id).await?.ok_or(Fault::Lost)?)?.terms),
        }
    }
}

impl Call {
    /// The event, read from the history if need be.
    pub async fn load(
        self,
        store: &Store,
        id: &InstanceId,
        execution: ExecutionId,
    ) -> Result<HistoryEvent, Fault> {
        match self {
            Self::Inline(event) => Ok(event),
            Self::At(at) => HistoryReader::unbounded(store, id, keys::history(execution, 0), at).one().await,
            Self::LeftOpen(execution, at) => {
                let record = Record::read(&store.instance(id).await?.ok_or(Fault::Lost)?)?;
                Ok(open_call(store, id, &record, (execution, at)).await?.attempt)
            }
        }
    }
}

/// Reads the `CallLeftOpen` event at this place in the history of one of the instance's executions.
pub(crate) async fn open_call(
    store: &Store,
    id: &InstanceId,
    record: &Record,
    (execution, at): (ExecutionId, Position),
) -> Result<OpenCall, Fault> {
    let reader = if execution == record.execution {
        HistoryReader::new(store, id, execution, &record.log, at)
    } else {
        HistoryReader::earlier(store, id, execution).starting_at(at)
    };
    match reader.one().await? {
        HistoryEvent::CallLeftOpen { call } => Ok(*call),
        _ => Err(Fault::Unreadable(format!("the history of {id:?} lacks a call that it left open"))),
    }
}

impl Sweep {
    pub(crate) fn new((first, last): (Key, Key)) -> Self {
        Self { first: (first.group, first.index), last: (last.group, last.index), spares_activities: false }
    }

    pub(crate) fn range(&self) -> (Key, Key) {
        (Key::new(self.first.0, self.first.1), Key::new(self.last.0, self.last.1))
    }

    /// A later sweep of the same kind in the same group covers this one, and takes its place.
    pub(crate) fn key(&self) -> Key {
        Key::new(self.first.0, i64::MAX - i64::from(self.spares_activities))
    }

    pub(crate) fn task(self, start: TaskStart) -> Op {
        let key = self.key();
        Errand::Sweep(self).task(key, start)
    }
}
