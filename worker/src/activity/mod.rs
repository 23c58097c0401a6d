//! Runs activities.

mod attempt;
mod claimed;
mod context;
mod intercept;
mod local;
mod observer;
mod report;
mod run;
mod threads;
mod unreadable;
mod unrecorded;

pub(crate) use attempt::{Call, run_hosted};
pub(crate) use claimed::run_claimed;
pub use context::{ActivityContext, Interruption};
pub use intercept::Next;
pub(crate) use intercept::{Interceptor, around};
pub(crate) use local::Local;
pub(crate) use observer::Watchers;
pub use observer::{Observer, Outcome};
pub(crate) use run::{Finished, Task};
pub(crate) use threads::{Pool, Threads};
pub(crate) use unrecorded::Unrecorded;
