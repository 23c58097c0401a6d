//! The Durable Task protocol's messages, and how the engine's values go into and out of them. It is pure.

mod actions;
mod dialect;
mod entities;
mod events;
mod fields;
pub mod proto;
mod values;

pub(crate) use actions::{dapr_answer, microsoft_answer, options};
pub use dialect::Dialect;
pub(crate) use entities::{entity_outcome, entity_request, request_id};
pub(crate) use events::{NO_ACTION, Scene, activity_request};
pub(crate) use fields::{count_fields, renumber};
pub(crate) use values::{
    from_failure, from_status, from_time, from_trace, payload, present, stalled_reason, text, to_failure,
    to_state, to_time, to_trace,
};
