//! Sequence numbers for each destination, by which a receiver drops repeats.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Context, Uuid};

/// A task's number at its destination. It is the same for every attempt and after every crash, so a receiver
/// that has seen all three fields before has a repeat.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sequence {
    /// Whose [counters](Sequences) it comes from.
    pub sender: Uuid,
    /// Which counter.
    pub destination: String,
    /// From 1, without gaps, in the order that the tasks start.
    pub number: u64,
}

/// The need of a task for a [`Sequence`], made by [`Sequence::next`].
#[derive(Clone, Debug)]
pub struct NextNumber(String);

impl Sequence {
    /// Put this among a task's [needs](super::NewTask::needs) to give it the next number for `destination`, such
    /// as an activity's name or a task queue.
    pub fn next(destination: impl Into<String>) -> NextNumber {
        NextNumber(destination.into())
    }
}

/// A sender's counters, one for each destination. Clones share them.
///
/// Each graph has its own, unless it is [given](super::Graph::sequences) these. To count on after
/// continue-as-new, pass them in the input.
#[derive(Clone, Debug)]
pub struct Sequences(Arc<Mutex<Counters>>);

#[derive(Debug, Serialize, Deserialize)]
struct Counters {
    sender: Uuid,
    last: BTreeMap<String, u64>,
}

impl Sequences {
    /// The counters of a new sender.
    pub fn new(context: &Context) -> Self {
        Self(Arc::new(Mutex::new(Counters { sender: context.uuid(), last: BTreeMap::new() })))
    }

    pub(super) fn peek(&self, NextNumber(destination): NextNumber) -> Sequence {
        let counters = self.0.lock();
        let number = counters.last.get(&destination).map_or(1, |last| last.saturating_add(1));
        Sequence { sender: counters.sender, destination, number }
    }

    pub(super) fn use_up(&self, sequence: Sequence) {
        self.0.lock().last.insert(sequence.destination, sequence.number);
    }
}

impl Serialize for Sequences {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.lock().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Sequences {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Counters::deserialize(deserializer).map(|counters| Self(Arc::new(Mutex::new(counters))))
    }
}
