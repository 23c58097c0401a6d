//! Writes by those who do not hold the instance: a start, an event, an activity's result.
//!
//! Each can be sent again after a lost reply and still count once. A start is known by its execution id,
//! an event by its receipt, and a result by the task that it finishes.

use super::{
    MOST_RACES, NewInstance, Owner, Steered, contended,
    parcel::{Parcel, holds_task},
};
use crate::{
    ExecutionId, HistoryEvent, InstanceId, Payload,
    backend::{Change, Expect, Key, Op, Scan, Section, Token},
    format::{Message, Record, keys},
    store::{Fault, Store},
    watch::meters,
};

/// Starts an instance. Gives its execution, or as the error the record of the instance that has its id.
pub async fn create(store: &Store, new: &NewInstance) -> Result<Result<ExecutionId, Record>, Fault> {
    let mut tried = Vec::new();
    for _ in 0..MOST_RACES {
        let (mut parcel, record) = Parcel::start(store, new);
        tried.push(record.execution);
        if parcel.deliver(store, None).await? {
            count_start(&record);
            return Ok(Ok(record.execution));
        }
        let Some(stored) = store.instance(&new.id).await? else { continue };
        let mut holder = Owner::read(store, &stored)?;
        if let Some(&mine) = tried.iter().find(|mine| mine.same_start(holder.record.execution)) {
            count_start(&record);
            return Ok(Ok(mine));
        }
        if !holder.record.is_purging() {
            return Ok(Err(holder.record));
        }
        match holder.settle(false).await {
            Ok(()) | Err(Fault::Lost) => {}
            Err(fault) => return Err(fault),
        }
    }
    Err(contended(&new.id))
}

/// Counts a start, unless it is a schedule's own.
fn count_start(record: &Record) {
    if record.schedule.is_none() {
        meters::started(&record.name);
    }
}

/// Puts an event into an instance's inbox.
pub async fn raise(store: &Store, id: &InstanceId, name: String, data: Payload) -> Result<Steered, Fault> {
    if id.is_reserved() {
        return Ok(Steered::Missing);
    }
    let message = Message::new(store.now(), None, HistoryEvent::EventRaised { name, data });
    let receipt = keys::receipt(message.at, store.environment().random());
    let (insert, mut is_in_doubt) = (Op::InsertPage(receipt, Default::default()), false);
    for _ in 0..MOST_RACES {
        let mut parcel = Parcel::message(store, id, &message);
        if parcel.deliver(store, Some(insert.clone())).await?
            || !store.scan(Section::Pages, Scan::new(id.clone(), 1).range(receipt, receipt)).await?.is_empty()
        {
            return Ok(Steered::Done);
        }
        is_in_doubt |= parcel.is_in_doubt;
        let Some(stored) = store.instance(id).await? else { return Ok(Steered::Missing) };
        match Record::read(&stored)? {
            record if record.is_open() => {}
            record if record.is_purging() => return Ok(Steered::Missing),
            record => {
                // A try that is still on its way must not reach an instance that later replaces this one.
                if is_in_doubt {
                    let bar = Op::PutPage(receipt, Default::default());
                    store.write(Change::new(id.clone(), Expect::Revision(stored.revision)).op(bar)).await?;
                }
                return Ok(Steered::Refused(record.status()));
            }
        }
    }
    Err(contended(id))
}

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

    /// Finishes the task and puts the result into the inbox, in one write. The result is dropped if the
    /// instance has ended or the lease is lost.
    pub async fn post(&self, store: &Store, id: &InstanceId) -> Result<(), Fault> {
        let message = Message::new(store.now(), Some(self.execution), self.event.clone());
        for _ in 0..MOST_RACES {
            let mut parcel = Parcel::message(store, id, &message);
            if parcel.deliver(store, self.finish()).await? {
                return Ok(());
            }
            let Some(token) = self.token else { return Ok(()) };
            let only_the_upload_failed = parcel.was_uploaded()
                && holds_task(store, id, self.key, token).await?
                && store
                    .instance(id)
                    .await?
                    .as_ref()
                    .map(Record::read)
                    .transpose()?
                    .is_some_and(|record| record.is_open());
            if !only_the_upload_failed {
                store.write(Change::new(id.clone(), Expect::Any).ops(self.finish())).await?;
                return Ok(());
            }
        }
        Err(contended(id))
    }
}
