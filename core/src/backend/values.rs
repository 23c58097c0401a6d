//! The small values that a backend stores and compares.

use std::{fmt, sync::Arc};

use crate::Invalid;

/// Milliseconds since the Unix epoch. They stay below 2^53, so a double holds them exactly.
pub type Millis = i64;

/// The name of a namespace within a store: 1 to 40 lower-case ASCII letters, digits, `_` or `-`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hub(String);

impl Hub {
    /// Checks `name`. What passes is safe in a key, a channel's name or a quoted SQL identifier.
    pub fn new(name: &str) -> Result<Self, Invalid> {
        crate::limits::check_text("the hub's name", name, 40)?;
        if !name.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-')) {
            let problem = format!("may hold only a-z, 0-9, `_` and `-`, but is {name:?}");
            return Err(Invalid::malformed("the hub's name", problem));
        }
        Ok(Self(name.to_owned()))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The hub called `default`.
impl Default for Hub {
    fn default() -> Self {
        Self("default".to_owned())
    }
}

impl fmt::Display for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The place of a page, message or task within its instance. Keys order by `group`, then by `index`.
/// Neither is ever negative, and both use all 63 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// For a posted message, 0. For a timer, its time in [`Millis`]. Otherwise opaque.
    pub group: i64,
    /// For a posted message, its place in the order of arrival. Otherwise opaque.
    pub index: i64,
}

impl Key {
    /// The lowest key.
    pub const MIN: Self = Self::new(0, 0);
    /// The highest key.
    pub const MAX: Self = Self::new(i64::MAX, i64::MAX);

    /// A key from its halves.
    pub const fn new(group: i64, index: i64) -> Self {
        Self { group, index }
    }

    /// The key that follows this one. [`Key::MAX`] follows itself.
    pub fn next(self) -> Self {
        match (self.index.checked_add(1), self.group.checked_add(1)) {
            (Some(index), _) => Self::new(self.group, index),
            (None, Some(group)) => Self::new(group, 0),
            (None, None) => self,
        }
    }
}

/// An instance's write number. Each update of the head names the next one, drawn at random so that it
/// repeats neither after a purge nor after a failover. A backend only stores it and tests it for equality.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Revision(pub i64);

/// A lease's fencing token, drawn at random by whoever takes the lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub [u8; 16]);

/// Says which workers can run an item, and so names its queue. To a backend it is opaque text of at most
/// [`Route::MAX_BYTES`], compared byte for byte. It may hold any character except NUL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route(Arc<str>);

impl Route {
    /// The longest route, in bytes.
    pub const MAX_BYTES: usize = 1100;

    /// Wraps a route's text.
    pub fn new(text: impl Into<Arc<str>>) -> Self {
        Self(text.into())
    }

    /// The route as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}
