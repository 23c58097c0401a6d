//! Entities: their ids, what they remember, and what they are sent. All of it is pure, and `commit::entity` does
//! the writes.
//!
//! An entity is a head of its own kind. Its [`Standing`] is in its record, and nothing of it is replayed. Its
//! history is only the outbox of its last write, so it does not grow.

mod id;
mod mail;
mod standing;

pub(crate) use id::lock_set;
pub use id::{entity_id, entity_name, entity_parts, parse_entity_id};
pub use mail::Request;
pub(crate) use mail::{Mail, Origin};
pub use standing::{ENTITIES_LISTED, Standing};
pub(crate) use standing::{Hold, Section, entity_listed_at};
