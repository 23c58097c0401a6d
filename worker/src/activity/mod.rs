//! Runs activities.

mod attempt;
mod claimed;
mod context;
mod intercept;
mod local;
mod report;
mod run;

pub(crate) use attempt::Call;
pub(crate) use claimed::run_claimed;
pub use context::{ActivityContext, Interruption};
pub use intercept::Next;
pub(crate) use intercept::{Interceptor, around};
pub(crate) use local::Local;
pub(crate) use run::{Finished, Task};
