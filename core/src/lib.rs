//! The heart of Outlast.

pub mod backend;
mod ids;
pub mod limits;
mod status;
mod time;

pub use ids::{ExecutionId, InstanceId};
pub use limits::Invalid;
pub use status::Status;
pub use time::Timestamp;
