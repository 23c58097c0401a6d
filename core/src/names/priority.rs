//! How urgent work is.

use minicbor::{Decode, Encode};

/// Which work goes first when a worker has no room for all of it. Nothing that runs is ever stopped for it.
///
/// Each level has queues of its own in the store, which is why there are these five, and will be no more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
pub enum Priority {
    /// After all others.
    #[n(0)]
    Lowest,
    /// After the default.
    #[n(1)]
    Low,
    /// The default.
    #[default]
    #[n(2)]
    Normal,
    /// Before the default.
    #[n(3)]
    High,
    /// Before all others.
    #[n(4)]
    Highest,
}

impl Priority {
    /// Every level, from the lowest.
    pub const ALL: [Self; 5] = [Self::Lowest, Self::Low, Self::Normal, Self::High, Self::Highest];
}
