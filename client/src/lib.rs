//! Starts, inspects and steers Outlast's instances.
//!
//! A [`Client`] talks to the store and to no worker, so every call works whether or not one is running.
//! What a call has acknowledged survives a crash. When the store does not answer, the call is sent again for
//! a while, and still counts once.
//!
//! ```
//! use outlast_client::{Client, Event, Orchestration, Status};
//!
//! const ORDER: Orchestration<u32, String> = Orchestration::new("order");
//! const APPROVAL: Event<bool> = Event::new("approval");
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), outlast_client::Error> {
//! # let store = outlast_memory::Memory::new();
//! let client = Client::new(store);
//! client.start(ORDER.id("order-17").tag("shop", "berlin"), 250).await?;
//! client.raise("order-17", APPROVAL, true).await?;
//!
//! let page = client.list().status(Status::Pending).tag("shop", "berlin").await?;
//! assert_eq!(page.instances[0].id, "order-17");
//!
//! client.terminate("order-17").cascade().await?;
//! assert_eq!(client.purge("order-17").await?, 1);
//! # Ok(())
//! # }
//! ```

mod again;
mod bulk;
mod children;
mod client;
mod counts;
mod dead_letters;
mod descent;
mod entities;
mod error;
#[doc(hidden)]
pub mod excerpt;
mod gate;
mod graphs;
mod history;
mod inspect;
mod instance;
mod intercept;
mod list;
pub mod moving;
mod purge;
mod query;
mod raise;
mod rewind;
mod schedules;
mod start;
mod steer;
mod wait;

/// The reports of task graphs, which [`Client::graphs`] reads, and graphs as data, to start an instance with.
pub mod graph {
    pub use outlast_core::graph::{
        AbortPolicy, GraphSpec, GraphState, Report, TaskReport, TaskSpec, TaskState, TaskTarget,
    };
}

pub use again::Restart;
pub use bulk::{Bulk, Progress};
pub use client::Client;
pub use counts::{Backlog, Counts, WorkKind};
pub use dead_letters::{DeadLetterPage, DeadLetters, ListDeadLetters};
pub use entities::{BlockingOperation, Cleaned, Entities, EntityPage, EntitySummary, ListEntities};
pub use error::Error;
pub use history::History;
pub use instance::{Instance, Summary};
pub use intercept::{Call, Next, Reply, Verb};
pub use list::{List, Page, PageToken};
#[cfg(feature = "opentelemetry")]
pub use outlast_core::OpenTelemetry;
pub use outlast_core::{
    Cadence, DeadLetter, DeadLetterCause, DeadLetterId, Effects, Entity, EntityId, Event, ExecutionId,
    Failure, Guards, Hazard, HistoryEvent, InstanceId, Invalid, Keys, Missed, NextRun, OpenCall, Operation,
    Orchestration, Overlap, Parent, ParentEnd, Payload, Plan, Precedent, Priority, Query, RetryPolicy,
    SavedHistory, Schedule, ScheduledRun, Status, StepKind, StepRef, Target, Terms, TimerOrigin, Timestamp,
    UnreadEvent,
    backend::{Backend, BackendExt, Codec, CodecError, Hub, StoreError, WriteLimits},
};
pub use purge::Purge;
pub use query::Ask;
pub use raise::Raise;
pub use rewind::Rewind;
pub use schedules::{ListSchedules, ScheduleDetails, SchedulePage, ScheduleSummary, Schedules};
pub use start::{Handle, IfExists, Start};
pub use steer::Terminate;
pub use wait::{Output, Wait};
