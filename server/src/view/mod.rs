//! The JSON forms of what a client reads. The HTTP API and the command line's `--json` share them.

#![allow(missing_docs, reason = "a field is described where its name does not say enough")]

mod counts;
mod dead_letter;
mod entity;
mod event;
mod graph;
mod instance;
mod plan;
mod schedule;
mod values;

pub use counts::Counts;
pub use dead_letter::{DeadLetter, DeadLetterPage};
pub use entity::{BlockingOperation, Entity, EntityPage, EntitySummary};
pub use event::{Event, HistoryPage};
pub use graph::Graph;
pub use instance::{Instance, Page, Parent, Summary};
pub use plan::{Effects, Hazard, Keys, Plan, Step};
pub use schedule::{Missed, Overlap, Schedule, SchedulePage, ScheduleSummary};
pub use values::{Failure, Json, Priority, Span, Status, Time};
