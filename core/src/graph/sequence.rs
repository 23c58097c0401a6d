//! Sequence numbers for each destination, by which a receiver drops repeats.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Context, ExecutionId, Uuid};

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
/// continue-as-new, pass them in the input. Wherever tasks may run again in another order, as after a retry, a
/// restart, a rerun or a rewind to a step, the counters begin anew under another sender.
#[derive(Clone, Debug)]
pub struct Sequences(Arc<Mutex<Counters>>);

#[derive(Debug, Serialize, Deserialize)]
struct Counters {
    sender: Uuid,
    last: BTreeMap<String, u64>,
    /// The run of the code that has drawn from them in this execution.
    #[serde(skip)]
    user: Option<(Context, Branch)>,
}

type Branch = (ExecutionId, Option<u64>);

impl Counters {
    /// Begins anew if another run of the code may have drawn the numbers that come next.
    fn follow(&mut self, context: &Context) {
        let branch @ (seed, fork) = context.branch();
        let may_be_drawn = match &self.user {
            Some((_, known)) => *known != branch,
            // They have come in a payload. Only continue-as-new is sure to hand that to a single run.
            None => fork.is_some() || context.attempt() > 1 || context.previous_execution_id().is_none(),
        };
        if may_be_drawn && context.follows_current_rules() {
            self.sender = Uuid::new_v5(&self.sender, format!("{seed} {}", fork.unwrap_or(0)).as_bytes());
            self.last.clear();
        }
        self.user = Some((context.clone(), branch));
    }
}

impl Sequences {
    /// The counters of a new sender.
    pub fn new(context: &Context) -> Self {
        let user = Some((context.clone(), context.branch()));
        Self(Arc::new(Mutex::new(Counters { sender: context.uuid(), last: BTreeMap::new(), user })))
    }

    pub(super) fn peek(&self, context: &Context, NextNumber(destination): NextNumber) -> Sequence {
        let mut counters = self.0.lock();
        counters.follow(context);
        let number = counters.last.get(&destination).map_or(1, |last| last.saturating_add(1));
        Sequence { sender: counters.sender, destination, number }
    }

    pub(super) fn use_up(&self, sequence: Sequence) {
        self.0.lock().last.insert(sequence.destination, sequence.number);
    }
}

impl Serialize for Sequences {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut counters = self.0.lock();
        if let Some((context, _)) = counters.user.clone() {
            counters.follow(&context);
        }
        counters.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Sequences {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Counters::deserialize(deserializer).map(|counters| Self(Arc::new(Mutex::new(counters))))
    }
}
