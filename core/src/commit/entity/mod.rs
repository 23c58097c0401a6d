//! An entity's writes: sending to it, running a batch of its operations, locking it, and removing it.
//!
//! A request for a lock goes from entity to entity in the order of their ids, and the last one tells the holder.
//! The release takes the same way, so it never arrives first. While an entity is locked, what others send is
//! moved from its inbox to a backlog of pages, which it works off when the lock is gone.

mod batch;
mod clean;
mod front;
mod locks;
mod send;
mod stall;
mod state;

pub use batch::{Batch, Outcome};
pub use clean::{Cleaning, Tidied, clean};
pub use send::signal;
pub(super) use send::welcome;
pub use stall::{SetAside, resume, set_aside};
pub use state::read_state;

pub use crate::entity::{
    ENTITIES_LISTED, Request, Standing, entity_id, entity_name, entity_parts, parse_entity_id,
};
