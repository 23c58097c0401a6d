//! Runs activities, and the other tasks that the engine queues.

mod claimed;
mod context;
mod run;

pub(crate) use claimed::run_claimed;
pub use context::{ActivityContext, Interruption};
pub(crate) use run::{Finished, Task};
