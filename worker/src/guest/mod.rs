//! Runs work on *guests*: workers in other processes, which the sidecar connects.
//!
//! A hosting worker claims, renews and commits as any other does. Where it would run code, it offers the work to
//! the least busy guest that wants it, and waits. The answer may come to any process, since its ticket is enough.

mod host;
mod outstanding;
mod pool;
mod roster;
mod task;
mod visit;

pub use host::{Host, Pulse, Stay};
pub(crate) use outstanding::Signal;
pub(crate) use pool::{Chair, Pool, Rooms};
pub use pool::{Guest, Wants, Work};
pub(crate) use task::run_task;
pub(crate) use visit::{Parting, Visit};
