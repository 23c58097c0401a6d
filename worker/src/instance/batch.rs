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
                outcome.results.push(ran.map(|(run, output)| {
                    outcome.state = run.state;
                    outcome.actions.extend(run.actions);
                    output
                }));
            }
            let may_keep = self.may_keep();
            batch.commit(&mut self.owner, outcome, may_keep).await?;
            deliveries = 1;
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    async fn operate(&self, request: &Request, state: Payload, now: Timestamp) -> Result<(Run, Payload)> {
        let (entity, name) = (&self.owner.record().name, &request.operation);
        let known = self.shared.registry.entities.get(entity);
        let Some(operator) = known.and_then(|operations| operations.get(name)).cloned() else {
            let known = Vec::from_iter(known.into_iter().flat_map(|operations| operations.keys()));
            let text = format!("the entity {entity:?} has no operation {name:?}, only {known:?}");
            return Err(Failure::new(Failure::INVALID, text));
        };
        let (id, random) = (self.owner.id().clone(), self.shared.store.environment().random());
        let (run, input) = (Run { id, now, random, state, actions: Vec::new() }, request.input.clone());
        self.shared.runner.run(move |_| operator(run, &input)).await.unwrap_or_else(|Overrun(limit)| {
            let text =
                format!("operation {name:?} ran for over {limit:?}, which is the worker's `turn_limit`");
            Err(Failure::new(Failure::TIMEOUT, text))
        })
    }
}
