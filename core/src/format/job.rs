//! What a task asks a worker to do.

use minicbor::{Decode, Encode};

use super::{codec, keys, route};
use crate::{
    ExecutionId, HistoryEvent, InstanceId,
    backend::{Key, Op, StoredTask, TaskStart},
    history::{HistoryReader, Position},
    store::{Fault, Store},
};

/// The body of a task.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Job {
    /// Run an activity for this execution.
    #[n(0)]
    Activity(#[n(0)] ExecutionId, #[n(1)] Call),
    /// Remove pages that nothing needs.
    #[n(1)]
    Sweep(#[n(0)] Sweep),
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
        }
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
        Op::AddTask { key: self.key(), route: route::engine(), body: codec::encode(&Job::Sweep(self)), start }
    }
}
