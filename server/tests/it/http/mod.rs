//! The HTTP API on SQLite, with a Rust worker beside it.

mod again;
mod cloud_events;
mod dapr;
mod dead_letters;
mod history;
mod instances;
mod mounting;
mod permissions;
mod refusals;
mod search;
pub(crate) mod site;
mod standing;
