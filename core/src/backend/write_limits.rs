//! How much one write can hold.

use crate::Invalid;

/// How much one chunk can hold.
///
/// Each [`Change`](super::Change) is an item, and so is each [`Op`](super::Op) in it. The byte limits count
/// the bodies of pages, messages and tasks. They do not count ids, keys, routes, records, listings or a
/// task's progress, so a store with hard limits declares less than it has. Leave room for:
///
/// - in every item, 3 KiB of keys;
/// - in a write that holds nothing else, 64 KiB of progress beside one task's body;
/// - in one head, a record of up to 176 KiB and a listing of up to 68 KiB;
/// - in each record and each progress, 1 KiB more for a [`Codec`](super::Codec);
/// - in one write, two such heads. The engine counts any further heads against `bytes_per_write`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteLimits {
    items_per_write: usize,
    bytes_per_write: usize,
    bytes_per_item: usize,
}

impl WriteLimits {
    /// Limits that suit a store with no hard ones: they keep each write short.
    pub const ROOMY: Self =
        Self { items_per_write: 2048, bytes_per_write: 4 << 20, bytes_per_item: 256 << 10 };

    /// The lowest limits that a store can have: 4 items, and 1 KiB for a write or an item.
    pub const LOWEST: Self = Self { items_per_write: 4, bytes_per_write: 1 << 10, bytes_per_item: 1 << 10 };

    /// Checks the limits against [`LOWEST`](Self::LOWEST). An item is never larger than a write.
    pub fn new(
        items_per_write: usize,
        bytes_per_write: usize,
        bytes_per_item: usize,
    ) -> Result<Self, Invalid> {
        for (what, given, lowest) in [
            ("items_per_write", items_per_write, Self::LOWEST.items_per_write),
            ("bytes_per_write", bytes_per_write, Self::LOWEST.bytes_per_write),
            ("bytes_per_item", bytes_per_item, Self::LOWEST.bytes_per_item),
        ] {
            if given < lowest {
                return Err(Invalid::malformed(what, format!("must be at least {lowest}, but is {given}")));
            }
        }
        Ok(Self { items_per_write, bytes_per_write, bytes_per_item: bytes_per_item.min(bytes_per_write) })
    }

    /// A codec may take a quarter of the [`LOWEST`](Self::LOWEST) limits, so that it can work on any store. What
    /// is left still holds the largest body that cannot be split, a link to a child with the longest id.
    pub(super) fn inside_a_codec(
        items_per_write: usize,
        bytes_per_write: usize,
        bytes_per_item: usize,
    ) -> Option<Self> {
        let bytes_per_item = bytes_per_item.min(bytes_per_write);
        (bytes_per_item >= Self::LOWEST.bytes_per_item * 3 / 4).then_some(Self {
            items_per_write,
            bytes_per_write,
            bytes_per_item,
        })
    }

    /// The most changes and ops in one chunk.
    pub fn items_per_write(self) -> usize {
        self.items_per_write
    }

    /// The most bytes in all the bodies of one chunk.
    pub fn bytes_per_write(self) -> usize {
        self.bytes_per_write
    }

    /// The most bytes in one body.
    pub fn bytes_per_item(self) -> usize {
        self.bytes_per_item
    }

    /// The lower of each limit.
    pub fn min(self, other: Self) -> Self {
        Self {
            items_per_write: self.items_per_write.min(other.items_per_write),
            bytes_per_write: self.bytes_per_write.min(other.bytes_per_write),
            bytes_per_item: self.bytes_per_item.min(other.bytes_per_item),
        }
    }
}
