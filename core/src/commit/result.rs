//! Sends an activity's outcome to its instance. The task that it finishes makes it count once.

use super::{
    MOST_RACES, contended, family,
    parcel::{Parcel, holds_task},
};
use crate::{
    ExecutionId, HistoryEvent, InstanceId,
    backend::{Change, Expect, Key, Op, Token},
    format::{Message, Record},
    store::{Fault, Store},
};

/// The outcome of an activity whose task is still leased.
#[derive(Clone, Debug)]
pub struct ActivityResult {
    /// The task.
    pub key: Key,
    /// Its lease. A local activity has no task, and so none.
    pub token: Option<Token>,
    /// The execution that scheduled it.
    pub execution: ExecutionId,
    /// `ActivityCompleted` or `ActivityFailed`.
    pub event: HistoryEvent,
}

impl ActivityResult {
    pub(super) fn finish(&self) -> Option<Op> {
        self.token.map(|token| Op::FinishTask(self.key, token))
    }

    /// Finishes the task and puts the result into the inbox, in one write, even if the instance has ended. Returns
    /// false if the lease is lost, and so the task may be delivered again.
    pub async fn post(&self, store: &Store, id: &InstanceId) -> Result<bool, Fault> {
        let is_cancelled =
            matches!(&self.event, HistoryEvent::ActivityFailed { failure, .. } if failure.is_cancellation());
        let message = Message::new(store.now(), Some(self.execution), self.event.clone());
        let message = Message { may_repeat: self.token.is_none() || is_cancelled, ..message };
        let mut guard = Expect::Open;
        for attempt in 0..MOST_RACES {
            let mut parcel = Parcel::message(store, id, &message);
            parcel.change.expect = guard;
            if parcel.deliver(store, self.finish()).await? {
                return Ok(true);
            } else if let Some(token) = self.token
                && !holds_task(store, id, self.key, token).await?
            {
                return Ok(false);
            } else if attempt > 1 {
                store.back_off(attempt / 2).await;
            }
            let takes_it = |record: &Record| record.is_open() || record.takes_late_outcomes();
            let Some(next) = family::guard(store, id, takes_it).await? else {
                store.write(Change::new(id.clone(), Expect::Any).ops(self.finish())).await?;
                return Ok(true);
            };
            guard = next;
        }
        Err(contended(id))
    }
}
