//! Deterministic replay: a state machine that takes events in and gives actions out, with no I/O.

mod machine;
mod mailbox;
mod mismatch;
mod state;

pub use machine::{Code, Machine, Stuck, panic_text};
pub use state::Identity;
pub(crate) use state::{CellId, Continuation, Outcome, Shared, State};
