//! Makes an activity wait for a release that can read its input, and shows that in its instance's record.

use super::{Command, Owner};
use crate::{
    InstanceId, Timestamp,
    backend::{Key, Op, Scan, TaskStart, Token},
    failure::shorten,
    format::{LONGEST_PAUSE, Record, UnreadableInput},
    limits::FAILURE_BYTES,
    store::{Fault, Store},
    watch::meters,
};

/// Notes that the queued activity whose task the caller holds cannot be read. Returns when to try the task again.
///
/// The record has one such note. If it is taken, or cannot be written now, a later try of the task writes it.
pub async fn await_deploy(
    store: &Store,
    id: &InstanceId,
    (key, token): (Key, Token),
    input: UnreadableInput,
) -> Result<Timestamp, Fault> {
    let now = input.since;
    let Some(stored) = store.instance(id).await? else { return Ok(now + LONGEST_PAUSE) };
    let mut owner = Owner::read(store, &stored)?;
    let record = &owner.record;
    if !record.is_open() || record.execution != input.execution {
        return Ok(now + LONGEST_PAUSE);
    } else if let Some(noted) = record.unreadable_input() {
        return Ok(noted.retry_at(now));
    }
    let retry_at = input.retry_at(now);
    // The write takes the instance's lease, which would interrupt its local activities. A duty may be about to
    // cancel the task, and then no turn would remove the note.
    if record.is_due || record.has_duty() {
        return Ok(retry_at);
    }
    let tasks = store.tasks(Scan::new(id.clone(), 1).range(key, key).keys_only()).await?;
    if tasks.iter().any(|task| !task.schedule.cancelled) {
        let guard =
            Op::UpdateTask { key, token, progress: None, start: TaskStart::Leased(token, store.lease()) };
        match owner.note_unreadable_input(input, vec![guard], false).await {
            Ok(()) | Err(Fault::Lost) => {}
            Err(fault) => return Err(fault),
        }
    }
    Ok(retry_at)
}

impl Owner {
    /// The same for a local activity. It releases the instance until the next try.
    pub async fn await_deploy(&mut self, input: UnreadableInput) -> Result<(), Fault> {
        let (now, noted) = (input.since, self.record.unreadable_input());
        let retry_at = noted.unwrap_or(&input).retry_at(now);
        if noted.is_none() {
            self.note_unreadable_input(input, Vec::new(), true).await?;
        }
        self.rest(retry_at).await
    }

    /// A new release may be up, so the note is removed. If that cannot read the input either, the next try writes
    /// the note again. Only a client interrupts local activities for this.
    pub(super) async fn withdraw_unreadable_input(&mut self, command: &Command) -> Result<(), Fault> {
        let may_write = matches!(command, Command::Resume) || !self.record.is_due;
        if may_write && self.record.unreadable_input().is_some() {
            self.write(Some(Record { unreadable_input: None, ..self.record.clone() }), Vec::new(), true)
                .await?;
        }
        Ok(())
    }

    async fn note_unreadable_input(
        &mut self,
        mut input: UnreadableInput,
        ops: Vec<Op>,
        keep: bool,
    ) -> Result<(), Fault> {
        // A stall's reason may be in the record too.
        input.reason = shorten(input.reason, FAILURE_BYTES / 32);
        let step = input.step;
        let next = Record { unreadable_input: Some(Box::new(input)), ..self.record.clone() };
        self.write(Some(next), ops, keep).await?;
        let reason = "this release cannot read the input of an activity";
        tracing::warn!(instance = %self.id, step, reason, "the instance is stalled");
        meters::stalled(&self.record.name);
        Ok(())
    }
}
