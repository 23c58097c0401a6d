//! Code that has no worker and no store, because a host is its engine.

use outlast_core::{
    Context, InstanceId, Invalid, Operation, Payload, Result, Terms, Timestamp,
    backend::{Environment, SystemEnvironment},
    engine::{
        Code, StartOptions,
        entity::{Outcome, entity_parts},
        guest::roster::Kind,
        hosted::Summons,
        route::Address,
    },
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    ActivityContext, EntityContext,
    activity::{Call, run_hosted},
    entity::Run,
    registry::Registry,
};

/// Code by its names.
#[derive(Default)]
pub struct Library(Registry);

impl Library {
    /// Adds an orchestration.
    pub fn add_orchestration<I: DeserializeOwned, O: Serialize, F: Future<Output = Result<O>> + Send>(
        &mut self,
        name: StartOptions,
        function: impl Fn(Context, I) -> F + Send + Sync + 'static,
    ) -> Result<(), Invalid> {
        self.0.add_orchestration(name, function)
    }

    /// Adds an activity.
    pub fn add_activity<I: DeserializeOwned, O: Serialize, F: Future<Output = Result<O>> + Send>(
        &mut self,
        name: &str,
        function: impl Fn(ActivityContext, I) -> F + Send + Sync + 'static,
    ) -> Result<(), Invalid> {
        self.0.add_activity(name, function)
    }

    /// Adds an entity's operation.
    pub fn add_operation<S, I: DeserializeOwned, O: Serialize>(
        &mut self,
        name: &Operation<S, I, O>,
        function: impl Fn(&mut EntityContext<S>, I) -> Result<O> + Send + Sync + 'static,
    ) -> Result<(), Invalid> {
        self.0.add_operation(name, function)
    }

    /// All the names.
    pub fn names(&self) -> impl Iterator<Item = (Kind, &String)> {
        (self.0.orchestrations.keys().map(|name| (Kind::Orchestration, name)))
            .chain(self.0.activities.keys().map(|name| (Kind::Activity, name)))
            .chain(self.0.entities.keys().map(|name| (Kind::Entity, name)))
    }

    /// The code of an orchestration.
    pub fn orchestration(&self, name: &str, version: Option<&str>) -> Option<Code> {
        self.0.orchestration(Address { version, ..Address::plain(name) }).cloned()
    }

    /// Runs an activity, within its timeouts.
    pub async fn run_activity(
        &self,
        instance: &InstanceId,
        Summons { execution, event }: Summons,
    ) -> Result<Payload> {
        run_hosted(&self.0, instance, Call { execution, event, terms: Terms::default() }).await
    }

    /// Runs a batch of operations, each a name and an input. It blocks.
    pub fn operate(&self, id: &InstanceId, state: Payload, operations: Vec<(String, Payload)>) -> Outcome {
        let (entity, mut outcome) =
            (entity_parts(id).unwrap_or_default().0, Outcome { state, ..Outcome::default() });
        for (name, input) in operations {
            let (now, random) = (Timestamp::now(), SystemEnvironment.random());
            let run = Run::new(id.clone(), now, random, outcome.state.clone());
            Run::record(
                // A host has no way to stall an entity, so wrong code fails its operation.
                self.0.operator(entity, &name).and_then(|operator| operator(run, &input).flatten()),
                &mut outcome,
            );
        }
        outcome
    }
}
