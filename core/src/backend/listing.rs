//! Listing the instances of a hub.

use std::collections::BTreeMap;

use super::{Millis, StoredInstance};
use crate::{InstanceId, Status};

/// What sort of instance a head belongs to. To a backend it is a number to store and compare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InstanceKind(pub u8);

impl InstanceKind {
    /// An instance of an orchestration.
    pub const ORCHESTRATION: Self = Self(0);
    /// A schedule.
    pub const SCHEDULE: Self = Self(1);
    /// An entity.
    pub const ENTITY: Self = Self(2);
}

/// The fields that instances can be found by. A backend keeps those that it filters on, and never
/// returns them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// What sort of instance it is.
    pub kind: InstanceKind,
    /// Its status.
    pub status: Status,
    /// The orchestration's name.
    pub name: String,
    /// The orchestration's version.
    pub version: Option<String>,
    /// When it was started.
    pub created_at: Millis,
    /// When it ended.
    pub ended_at: Option<Millis>,
    /// The instance that started it.
    pub parent: Option<InstanceId>,
    /// Its tags. A value may hold any character, NUL too.
    pub tags: BTreeMap<String, String>,
}

impl Listing {
    /// The listing of an orchestration with no version, end, parent or tags.
    pub fn new(name: impl Into<String>, status: Status, created_at: Millis) -> Self {
        Self {
            kind: InstanceKind::ORCHESTRATION,
            status,
            name: name.into(),
            version: None,
            created_at,
            ended_at: None,
            parent: None,
            tags: BTreeMap::new(),
        }
    }
}

/// Conditions that must all hold. The default matches every instance. Text in it never holds NUL, except
/// in a tag's value.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Filter {
    /// The kind is this.
    pub kind: Option<InstanceKind>,
    /// The status is one of these. Empty allows any.
    pub statuses: Vec<Status>,
    /// The name is this.
    pub name: Option<String>,
    /// The version is this, where `Some(None)` asks for those that have none.
    pub version: Option<Option<String>>,
    /// The id starts with this.
    pub id_prefix: Option<String>,
    /// The parent is this.
    pub parent: Option<InstanceId>,
    /// It has each of these tags.
    pub tags: BTreeMap<String, String>,
    /// It was created at or after this time.
    pub created_from: Option<Millis>,
    /// It was created before this time.
    pub created_before: Option<Millis>,
    /// It ended at or after this time.
    pub ended_from: Option<Millis>,
    /// It ended before this time. One that has not ended meets neither this nor `ended_from`.
    pub ended_before: Option<Millis>,
}

impl Filter {
    /// Whether the instance meets every condition.
    pub fn matches(&self, id: &InstanceId, listing: &Listing) -> bool {
        self.kind.is_none_or(|kind| kind == listing.kind)
            && (self.statuses.is_empty() || self.statuses.contains(&listing.status))
            && self.name.as_ref().is_none_or(|name| *name == listing.name)
            && self.version.as_ref().is_none_or(|version| *version == listing.version)
            && self.id_prefix.as_ref().is_none_or(|prefix| id.starts_with(prefix.as_str()))
            && (self.parent.is_none() || self.parent == listing.parent)
            && self.tags.iter().all(|(key, value)| listing.tags.get(key) == Some(value))
            && self.created_from.is_none_or(|from| listing.created_at >= from)
            && self.created_before.is_none_or(|before| listing.created_at < before)
            && self.ended_from.is_none_or(|from| listing.ended_at.is_some_and(|at| at >= from))
            && self.ended_before.is_none_or(|before| listing.ended_at.is_some_and(|at| at < before))
    }
}

/// A place in the listing, which runs from the highest cursor to the lowest: newest first, and among
/// equals by the id's bytes, descending.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    /// An instance's [`Listing::created_at`].
    pub created_at: Millis,
    /// Its id.
    pub id: InstanceId,
}

/// A request for one page of the listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListQuery {
    /// Which instances are wanted.
    pub filter: Filter,
    /// Return only what is below this cursor.
    pub after: Option<Cursor>,
    /// The most to return. At least 1.
    pub limit: usize,
}

impl ListQuery {
    /// A request from its fields.
    pub fn new(filter: Filter, after: Option<Cursor>, limit: usize) -> Self {
        Self { filter, after, limit }
    }
}

/// One page of the listing. To bound its work, a backend may return a short or empty page with a cursor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listed {
    /// The heads.
    pub instances: Vec<StoredInstance>,
    /// The last place that was looked at, or `None` if nothing follows. It is the next query's `after`.
    pub next: Option<Cursor>,
}

impl Listed {
    /// A page from its fields.
    pub fn new(instances: Vec<StoredInstance>, next: Option<Cursor>) -> Self {
        Self { instances, next }
    }
}
