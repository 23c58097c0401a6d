//! Brings a held instance's machine up to date, and runs and commits one turn on it.

use std::collections::HashSet;

use outlast_core::{
    HistoryEvent,
    engine::{Code, HistoryReader, Identity, Intake, Machine, Position, Turn, keys},
};
use tokio::{
    task::{unconstrained, yield_now},
    time::Instant,
};

use super::{
    cache::Warm,
    hold::{Hold, Stop},
};
use crate::{activity::Task, lease::Grant, slots::Slot};

impl Hold {
    /// A machine that has seen the whole history. A cached one replays only what it has missed.
    pub(super) async fn warm_up(&mut self, code: Code) -> Result<Warm, Stop> {
        let (id, record) = (self.owner.id(), self.owner.record());
        let mut warm = self.shared.cache.take(id, record).unwrap_or_else(|| Warm {
            machine: Machine::new(Identity::new(id.clone(), record), code),
            execution: record.execution,
            position: Position::default(),
        });
        if warm.position < record.log.end() {
            let mut reader =
                HistoryReader::new(&self.shared.store, id, record.execution, &record.log, warm.position);
            while !reader.is_finished() {
                let events = reader.next_batch().await?;
                let is_long = events.len() > 100;
                // Unconstrained, or tokio's budget would make its channels and locks yield at random.
                unconstrained(async { events.into_iter().try_for_each(|event| warm.machine.replay(event)) })
                    .await?;
                if is_long {
                    yield_now().await;
                }
            }
            warm.position = record.log.end();
        }
        Ok(warm)
    }

    /// Returns whether there was anything to commit.
    pub(super) async fn take_turn(&mut self, warm: &mut Warm, read_inbox: bool) -> Result<bool, Stop> {
        let capacity = Intake::capacity(self.shared.store.limits());
        let room = if read_inbox { capacity / 2 } else { capacity };
        while self.results.len() < room
            && let Ok(finished) = self.desk.results.try_recv()
        {
            self.results.push(finished);
        }
        self.post_repeats();
        let mut intake = Intake::default();
        if read_inbox {
            intake = Box::pin(Intake::read(&self.owner, self.results.len())).await?;
        }
        self.results.iter().for_each(|finished| intake.add(&self.owner, &finished.result));
        let now = self.shared.store.now().max(self.store_time());
        let turn = unconstrained(async { intake.run(&self.owner, &mut warm.machine, now) }).await?;
        if turn.is_empty() && self.owner.record().stall.is_none() {
            return Ok(false);
        }
        if !warm.machine.is_closed() {
            self.check_history(&turn)?;
        }

        let offers = self.offers(&turn);
        let expects_results = !offers.is_empty() || !self.results.is_empty() || self.desk.expects_results();
        let keep = self.may_keep()
            && match turn.events().last() {
                Some(HistoryEvent::ContinuedAsNew { .. }) => true,
                _ => !warm.machine.is_closed() && warm.machine.open_activities() > 0 && expects_results,
            };
        let steps: Vec<u32> = offers.iter().map(|(step, ..)| *step).collect();
        let grant = Grant { token: self.token, asked_at: Instant::now() };
        let committed = self.owner.commit(turn, &steps, keep).await?;
        self.results.clear();
        warm.position = self.owner.record().log.end();

        // The handed steps are the first of those offered.
        for (step, call, slot) in offers.into_iter().take(committed.handed.len()) {
            let key = keys::activity(warm.execution, step);
            let task = Task::new(self.shared.clone(), self.owner.id().clone(), key, grant, slot);
            self.shared.spawn(task.run(warm.execution, call, None));
        }
        self.settle(keep).await?;
        Ok(true)
    }

    /// A worker that lost a task's lease can claim the task again, and so have two results for it. A write
    /// names each task once, so the second goes through the inbox, and the store decides which is current.
    fn post_repeats(&mut self) {
        if self.results.len() > 1 {
            let mut tasks = HashSet::with_capacity(self.results.len());
            for repeat in self.results.extract_if(.., |finished| !tasks.insert(finished.result.key)) {
                self.shared.spawn(repeat.post(self.shared.clone(), self.owner.id().clone()));
            }
        }
    }

    /// The turn's activities that this worker knows and has room for. The slots of the results that the turn
    /// records pass on to them.
    fn offers(&mut self, turn: &Turn) -> Vec<(u32, HistoryEvent, Slot)> {
        let (slots, known) = (&self.shared.activity_slots, &self.shared.registry.activities);
        if slots.is_contested() || self.shared.stopping.is_cancelled() {
            return Vec::new();
        }
        let calls = turn.events().iter().filter_map(|event| match event {
            HistoryEvent::ActivityScheduled { step, name, .. } if known.contains_key(name) => {
                Some((*step, event))
            }
            _ => None,
        });
        let passed_on = self.results.iter_mut().filter_map(|finished| finished.slot.take());
        let room = passed_on.chain(std::iter::from_fn(|| slots.take(1).pop()));
        calls.zip(room).map(|((step, call), slot)| (step, call.clone(), slot)).collect()
    }

    fn check_history(&self, turn: &Turn) -> Result<(), Stop> {
        let (log, settings) = (&self.owner.record().log, &self.shared.settings);
        let sizes = [
            (log.events + turn.events().len() as u64, settings.max_history_events, "events"),
            (log.bytes + turn.bytes(), settings.max_history_bytes, "bytes"),
        ];
        match sizes.into_iter().find(|(size, limit, _)| size > limit) {
            None => Ok(()),
            Some((size, limit, unit)) => Err(Stop::Stall(format!(
                "the history would hold {size} {unit}, and the limit is {limit}: use continue-as-new to keep it \
                 short, or raise the worker's `max_history_{unit}`"
            ))),
        }
    }
}
