//! Deterministic replay: a state machine that takes events in and gives actions out, with no I/O.

mod calls;
mod cells;
mod identity;
mod locks;
mod machine;
mod mailbox;
mod markers;
mod mismatch;
mod resumption;
mod rules;
mod sagas;
mod state;
mod stuck;

pub(crate) use calls::{Plan, child_id};
pub(crate) use cells::{CellId, Outcome};
pub use identity::Identity;
pub use machine::{Code, Machine, hosted, independent_failures, panic_text};
pub(crate) use sagas::{Debt, SagaId};
pub(crate) use state::{Continuation, Shared, State};
pub use stuck::Stuck;
