//! An orchestration's operations on entities, and the rules that keep its lock from a deadlock.

use super::{CellId, Outcome, Plan, State, state::Open};
use crate::{Guards, HistoryEvent, InstanceId, Invalid, names::Addressed};

/// The lock that the code has asked for.
pub(super) struct Asked {
    step: u32,
    entities: Vec<InstanceId>,
    is_granted: bool,
}

impl State {
    /// An entity passes over what its holder sent before it was locked, so that would come out of order.
    pub(crate) fn check_operation(&self, sent: Addressed, is_call: bool) -> Result<Addressed, Invalid> {
        let problem =
            match self.lock.as_ref().map(|lock| (lock.entities.contains(&sent.entity), lock.is_granted)) {
                Some((true, false)) => "cannot be used until its lock is granted",
                Some((false, _)) if is_call => {
                    "cannot be called under a lock that lacks it, which could deadlock"
                }
                _ => return Ok(sent),
            };
        Err(Invalid::malformed(format!("the entity {:?}", sent.entity), problem))
    }

    pub(crate) fn signal(&mut self, Addressed { entity, operation, input, at }: Addressed) {
        let step = self.next_step();
        let guards = Guards::default();
        self.send(HistoryEvent::EntitySignalled { step, entity, operation, input, at, guest: None, guards });
    }

    /// Records a signal or an event that the code sends.
    pub(crate) fn send(&mut self, mut event: HistoryEvent) {
        self.begin_step(&mut event, None);
        self.act(event);
    }

    pub(crate) fn call_entity(&mut self, sent: Addressed, is_shielded: bool) -> CellId {
        let (Addressed { entity, operation, input, at }, step) = (sent, self.next_step());
        let cell = self.cell(is_shielded);
        let guards = Guards::default();
        let mut event =
            HistoryEvent::EntityCalled { step, entity, operation, input, at, guest: None, guards };
        self.begin_step(&mut event, Some((cell, Plan { retry: None, total_timeout: None, is_shielded })));
        self.make_operation(cell, event);
        cell
    }

    pub(super) fn make_operation(&mut self, cell: CellId, event: HistoryEvent) {
        self.open.extend(event.new_step().map(|step| (step, Open::Operation(cell))));
        self.operations.insert(cell);
        self.act(event);
    }

    pub(crate) fn check_lock(&self, entities: Vec<InstanceId>) -> Result<Vec<InstanceId>, Invalid> {
        let problem = "cannot be taken while the instance has another, which could deadlock";
        if self.lock.is_some() { Err(Invalid::malformed("a lock", problem)) } else { Ok(entities) }
    }

    pub(crate) fn ask_lock(&mut self, entities: Vec<InstanceId>, is_shielded: bool) -> CellId {
        let (step, cell) = (self.next_step(), self.cell(is_shielded));
        self.open.insert(step, Open::Lock(cell));
        self.lock = Some(Asked { step, entities: entities.clone(), is_granted: false });
        self.act(HistoryEvent::LockRequested { step, entities, guest: None });
        cell
    }

    pub(super) fn grant_lock(&mut self, cell: CellId) {
        self.lock.iter_mut().for_each(|lock| lock.is_granted = true);
        self.settle(cell, Outcome::Elapsed);
    }

    /// Gives up the lock, or the request for it.
    pub(crate) fn release_lock(&mut self) {
        let Some(Asked { step: lock, entities, .. }) = self.lock.take() else { return };
        let Some(entity) = entities.into_iter().next() else { return };
        self.close_step(lock);
        let step = self.next_step();
        self.act(HistoryEvent::LockReleased { step, lock, entity, guest: None });
    }
}
