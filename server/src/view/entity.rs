//! An entity, and a page of them.

use outlast_core::Payload;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Json, Time};

/// An entity without its state.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct EntitySummary {
    /// `@name@key`.
    pub id: String,
    pub name: String,
    pub key: String,
    pub has_state: bool,
    /// The instance that has locked it.
    pub locked_by: Option<String>,
    /// How many operations and requests it has set aside because it was locked.
    pub backlog: u64,
    pub stall_reason: Option<String>,
    pub updated_at: Time,
}

/// An entity.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Entity {
    #[serde(flatten)]
    pub summary: EntitySummary,
    pub state: Json,
}

/// A page of entities.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct EntityPage {
    pub entities: Vec<EntitySummary>,
    /// Pass it as `after` for the next page.
    pub next: Option<String>,
}

/// The operation that was taken out of a stalled entity's way.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct BlockingOperation {
    pub name: String,
    /// The instance whose call has now failed. A signal has none, and is now a dead letter.
    pub caller: Option<String>,
}

impl From<&outlast_client::BlockingOperation> for BlockingOperation {
    fn from(operation: &outlast_client::BlockingOperation) -> Self {
        Self { name: operation.name.clone(), caller: operation.caller.as_ref().map(ToString::to_string) }
    }
}

impl Entity {
    pub fn new(summary: &outlast_client::EntitySummary, state: Payload) -> Self {
        Self { summary: summary.into(), state: Json(state) }
    }
}

impl From<&outlast_client::EntitySummary> for EntitySummary {
    fn from(entity: &outlast_client::EntitySummary) -> Self {
        Self {
            id: entity.id.to_string(),
            name: entity.name.clone(),
            key: entity.key.clone(),
            has_state: entity.has_state,
            locked_by: entity.locked_by.as_ref().map(ToString::to_string),
            backlog: entity.backlog,
            stall_reason: entity.stall_reason.clone(),
            updated_at: Time(entity.updated_at),
        }
    }
}

impl From<&outlast_client::EntityPage> for EntityPage {
    fn from(page: &outlast_client::EntityPage) -> Self {
        Self {
            entities: page.entities.iter().map(EntitySummary::from).collect(),
            next: page.next.as_ref().map(ToString::to_string),
        }
    }
}
