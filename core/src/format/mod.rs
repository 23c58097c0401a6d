//! The stored format: what the engine puts into a backend's opaque bytes, keys and routes.

pub(crate) mod codec;
mod job;
pub mod keys;
mod message;
#[cfg(test)]
mod properties;
mod record;
pub mod route;

pub use job::Job;
pub(crate) use job::{Call, Sweep};
pub(crate) use message::Content;
pub use message::Message;
pub(crate) use record::{Duty, Ending};
pub use record::{Record, Stall};
