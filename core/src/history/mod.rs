//! An execution's history: its events, and the paged log of bytes that keeps them.

mod event;
mod imprint;
mod log;
mod reader;
mod rewind;
mod role;
mod saved;
mod values;

pub use event::HistoryEvent;
pub use imprint::{Imprint, Purpose, Remarks, Trace};
pub(crate) use log::Span;
pub use log::{Log, Position};
pub use reader::HistoryReader;
pub(crate) use rewind::Timeline;
pub use rewind::Undone;
pub(crate) use role::Role;
pub use saved::SavedHistory;
pub use values::{Parent, TimerOrigin, UnreadEvent};
