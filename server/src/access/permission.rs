//! What a caller can be allowed, and the roles that bundle it.

use std::{collections::BTreeMap, fmt};

/// One kind of thing that a caller may do. None implies another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Permission {
    /// List, get and await instances, entities and schedules, with their inputs, outputs and state.
    Read,
    /// Read histories, which have the input and the outcome of every step.
    ReadHistory,
    /// Start instances.
    Create,
    /// Raise events, and signal entities.
    RaiseEvent,
    /// Terminate, cancel, suspend, resume and rewind instances.
    Steer,
    /// Delete or replace instances.
    Purge,
    /// Take work items and complete them, as an SDK's worker does.
    Work,
    /// Use the store through the remote backend. That is enough to do all the rest.
    Store,
}

impl Permission {
    /// Every permission.
    pub const ALL: &[Self] = &[
        Self::Read,
        Self::ReadHistory,
        Self::Create,
        Self::RaiseEvent,
        Self::Steer,
        Self::Purge,
        Self::Work,
        Self::Store,
    ];

    /// Its name in settings and in replies, such as `read_history`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::ReadHistory => "read_history",
            Self::Create => "create",
            Self::RaiseEvent => "raise_event",
            Self::Steer => "steer",
            Self::Purge => "purge",
            Self::Work => "work",
            Self::Store => "store",
        }
    }

    /// Letter case does not matter, and a hyphen does for an underscore.
    pub(super) fn named(name: &str) -> Option<Self> {
        let name = name.replace('-', "_");
        Self::ALL.iter().copied().find(|permission| permission.name().eq_ignore_ascii_case(&name))
    }

    const fn bit(self) -> u32 {
        1 << self as u32
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A set of permissions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Permissions(u32);

impl Permissions {
    pub(super) const ALL: Self = Self(u32::MAX);

    pub(super) fn has(self, permission: Permission) -> bool {
        self.0 & permission.bit() != 0
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Permission> {
        Permission::ALL.iter().copied().filter(move |&permission| self.has(permission))
    }
}

impl FromIterator<Permission> for Permissions {
    fn from_iter<I: IntoIterator<Item = Permission>>(permissions: I) -> Self {
        Self(permissions.into_iter().fold(0, |bits, permission| bits | permission.bit()))
    }
}

/// The permissions of each role, by its name.
pub(super) type Roles = BTreeMap<String, Permissions>;

pub(super) fn built_in_roles() -> Roles {
    use Permission::{Create, RaiseEvent, Read, ReadHistory, Steer, Work};
    let roles: [(_, &[_]); 4] = [
        ("viewer", &[Read, ReadHistory]),
        ("operator", &[Read, ReadHistory, Create, RaiseEvent, Steer]),
        ("worker", &[Work]),
        ("admin", Permission::ALL),
    ];
    roles.into_iter().map(|(name, role)| (name.to_owned(), role.iter().copied().collect())).collect()
}
