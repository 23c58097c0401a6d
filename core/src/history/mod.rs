//! An execution's history: its events, and the paged log of bytes that keeps them.

mod event;
mod log;
mod reader;

pub use event::{HistoryEvent, Parent, TimerOrigin, UnreadEvent};
pub use log::{Log, Position};
pub use reader::HistoryReader;
pub(crate) use {event::Role, log::Span};
