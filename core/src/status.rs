//! Where an instance is in its life.

use std::fmt;

use minicbor::{Decode, Encode};

/// Where an instance is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum Status {
    /// Started, but no worker has run it yet.
    #[n(0)]
    Pending = 0,
    /// Running, or waiting for a step, a timer or an event.
    #[n(1)]
    Running = 1,
    /// Paused by a client. Its messages gather until it is resumed.
    #[n(2)]
    Suspended = 2,
    /// Stopped by something that a deploy or an operator can mend, such as changed code. Nothing is lost.
    #[n(3)]
    Stalled = 3,
    /// It returned `Ok`.
    #[n(4)]
    Completed = 4,
    /// It returned `Err`, could not undo a saga, or ran out of time.
    #[n(5)]
    Failed = 5,
    /// A client ended it.
    #[n(6)]
    Terminated = 6,
    /// It was asked to cancel, and ended with that failure.
    #[n(7)]
    Cancelled = 7,
}

impl Status {
    /// Every status, in order.
    pub const ALL: &[Self] = &[
        Self::Pending,
        Self::Running,
        Self::Suspended,
        Self::Stalled,
        Self::Completed,
        Self::Failed,
        Self::Terminated,
        Self::Cancelled,
    ];

    /// Whether the instance has ended, in any way.
    pub fn is_ended(self) -> bool {
        matches!(self, Self::Completed | Self::Failed | Self::Terminated | Self::Cancelled)
    }

    /// A number for stores to index. It never changes its meaning.
    pub fn code(self) -> u8 {
        self as u8
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Running => "running",
            Self::Suspended => "suspended",
            Self::Stalled => "stalled",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Terminated => "terminated",
            Self::Cancelled => "cancelled",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
