//! The note in a record that an activity waits for a release that can read its input.
//!
//! Users see the instance as stalled. It still takes turns, so it can be cancelled and its timeouts fire.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::Record;
use crate::{ExecutionId, HistoryEvent, Timestamp};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// No client can bring a queued task forward, so this is how long a good deploy may take to have its effect.
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// An activity whose input a worker could not read. The numbers are the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct UnreadableInput {
    /// The execution that called it.
    #[n(0)]
    pub execution: ExecutionId,
    /// Its step.
    #[n(1)]
    pub step: u32,
    /// When that was found, by the store's clock.
    #[n(2)]
    pub since: Timestamp,
    /// For people. It may quote the input.
    #[n(3)]
    pub reason: String,
    /// The activity.
    #[n(4)]
    pub activity: String,
}

impl UnreadableInput {
    /// When to try again. The pause grows with the time that the activity has waited.
    pub(crate) fn retry_at(&self, now: Timestamp) -> Timestamp {
        now + (now.since(self.since) / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}

impl Record {
    /// Why it is stalled, if it is.
    pub fn stall_reason(&self) -> Option<&str> {
        let own = self.stall.as_ref().map(|stall| stall.reason.as_str());
        let doubt = self.doubt.as_deref().filter(|_| self.is_open());
        own.or(doubt).or(self.unreadable_input().map(|input| input.reason.as_str()))
    }

    /// The activity that waits for another release, if one does.
    pub fn unreadable_input(&self) -> Option<&UnreadableInput> {
        self.unreadable_input.as_deref().filter(|input| input.execution == self.execution && self.is_open())
    }

    /// Removes the note once these new events leave nothing that waits for its step.
    pub(crate) fn review_unreadable_input(&mut self, events: &[HistoryEvent]) {
        self.unreadable_input.take_if(|input| {
            events.iter().any(|event| match *event {
                HistoryEvent::StepCancelled { step, .. } => step == input.step,
                HistoryEvent::Rewound { .. } => true,
                _ => event.ended_step() == Some(input.step) || event.hands_over(),
            })
        });
    }
}
