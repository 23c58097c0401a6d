//! Runs and commits the operations of a held entity.

use outlast_core::{
    Failure, Payload, Result, Timestamp,
    engine::entity::{Batch, Outcome, Request},
};

use super::{
    hold::{Hold, Stop},
    runner::Overrun,
};
use crate::entity::Run;

impl Hold {
    /// Runs batches until the entity is released.
    pub(super) async fn run_entity(&mut self, mut deliveries: u32) -> Result<(), Stop> {
        while self.owner.is_held() {
            let (now, most) = (self.store_time(), self.shared.settings.max_deliveries);
            let Some(batch) = Batch::open(&mut self.owner, now, deliveries, most).await? else { break };
            let mut outcome = Outcome { state: batch.state().clone(), ..Outcome::default() };
            for request in batch.requests() {
                let ran = self.operate(request, outcome.state.clone(), batch.ticket().at).await;
                Run::record(ran, &mut outcome);
            }
            let may_keep = self.may_keep();
            batch.commit(&mut self.owner, outcome, may_keep).await?;
            deliveries = 1;
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    async fn operate(&self, request: &Request, state: Payload, now: Timestamp) -> Result<(Run, Payload)> {
        let name = &request.operation;
        let operator = self.shared.registry.operator(&self.owner.record().name, name)?.clone();
        let (id, random) = (self.owner.id().clone(), self.shared.store.environment().random());
        let (run, input) = (Run { id, now, random, state, actions: Vec::new() }, request.input.clone());
        self.shared.runner.run(move |_| operator(run, &input)).await.unwrap_or_else(|Overrun(limit)| {
            let text =
                format!("operation {name:?} ran for over {limit:?}, which is the worker's `turn_limit`");
            Err(Failure::new(Failure::TIMEOUT, text))
        })
    }
}
