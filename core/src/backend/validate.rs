//! The checks that every backend makes of a chunk, so that all reject the same ones.

use super::{Change, Chunk, Expect, Head, Key, LeaseChange, Op, State, StoreError, Update, WriteLimits};
use crate::limits::at_most;

impl Chunk {
    /// Rejects a chunk that is empty, is over `limits`, names an instance or a key twice, or has a change
    /// that:
    ///
    /// - updates or deletes the head, or adds to the inbox, under [`Expect::Any`];
    /// - creates a head with no state or no listing;
    /// - keeps a lease under any guard but [`Expect::Held`];
    /// - sets a timer whose time is below 1.
    ///
    /// A backend need not check any of these again.
    pub fn validate(&self, limits: WriteLimits) -> Result<(), StoreError> {
        if self.changes().is_empty() {
            return Err(StoreError::Rejected("a chunk has no changes".to_owned()));
        }
        at_most("a chunk", self.items(), limits.items_per_write(), "items")?;
        at_most("a chunk", self.size(), limits.bytes_per_write(), "bytes")?;
        let largest = self.ops().map(Op::size).max().unwrap_or(0);
        at_most("an item of a chunk", largest, limits.bytes_per_item(), "bytes")?;
        self.changes().iter().try_for_each(check_form)?;
        if let Some(id) = repeated(self.changes().iter().map(|change| &change.instance)) {
            return Err(StoreError::Rejected(format!("a chunk changes the instance {id:?} twice")));
        }
        match self.changes().iter().find_map(|change| repeated(change.ops.iter().filter_map(Op::target))) {
            Some((what, key)) => {
                Err(StoreError::Rejected(format!("a chunk writes the {what} {key:?} twice")))
            }
            None => Ok(()),
        }
    }
}

impl Op {
    fn target(&self) -> Option<(&'static str, Key)> {
        match *self {
            Self::PutPage(key, _) | Self::InsertPage(key, _) | Self::RemovePage(key) => Some(("page", key)),
            Self::Post(_) => None,
            Self::SetTimer(key, _) | Self::RemoveMessage(key) => Some(("message", key)),
            Self::AddTask { key, .. }
            | Self::UpdateTask { key, .. }
            | Self::FinishTask(key, _)
            | Self::CancelTask(key)
            | Self::RemoveTask(key) => Some(("task", key)),
        }
    }
}

fn check_form(change: &Change) -> Result<(), StoreError> {
    let problem = match (change.expect, &change.head) {
        (Expect::Any, Head::Update(_) | Head::Delete) => "touches the head with no guard",
        (Expect::Any, _) if change.first_arrival().is_some() => "adds to the inbox with no guard",
        (Expect::Absent, Head::Update(Update { state: None | Some(State { listing: None, .. }), .. })) => {
            "creates a head with no state or no listing"
        }
        (expect, Head::Update(Update { lease: LeaseChange::Keep, .. }))
            if !matches!(expect, Expect::Held(..)) =>
        {
            "keeps a lease that it does not hold"
        }
        _ if change.ops.iter().any(|op| matches!(op, Op::SetTimer(key, _) if key.group < 1)) => {
            "sets a timer whose time is below 1"
        }
        _ => return Ok(()),
    };
    Err(StoreError::Rejected(format!("a change to the instance {:?} {problem}", change.instance)))
}

fn repeated<T: Ord + Copy>(items: impl Iterator<Item = T>) -> Option<T> {
    let mut items: Vec<T> = items.collect();
    items.sort_unstable();
    items.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0])
}
