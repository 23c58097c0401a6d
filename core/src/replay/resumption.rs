//! What changes for the code at the place where a rewind has cut its history.
//!
//! That place can lie among the actions of one run of the code, as when it sent a signal and then failed. The run is
//! then replayed up to the last action that is kept, and goes on from there as part of the next turn.

use super::{State, state::Extent};
use crate::{ExecutionId, Timestamp};

pub(super) struct Resumption {
    /// How many actions the code takes before it.
    pub(super) after_actions: usize,
    pub(super) rewound_at: Timestamp,
    pub(super) last_step: u32,
    pub(super) seed: ExecutionId,
    /// The number of the `Rewound` event, if steps may have been forgotten.
    pub(super) fork: Option<u64>,
    /// The turn that the run goes on in, once that is known.
    pub(super) turn: Option<NextTurn>,
}

#[derive(Clone, Copy)]
pub(super) struct NextTurn {
    pub(super) at: Timestamp,
    pub(super) history: Extent,
    pub(super) is_replay: bool,
}

impl State {
    /// Whether a run that was cut cannot be replayed yet, because the turn that it goes on in is still to come.
    pub(super) fn awaits_next_turn(&self) -> bool {
        self.resumptions.back().is_some_and(|resumption| resumption.turn.is_none())
    }

    /// Says which turn such a run goes on in. Returns whether there is one.
    pub(super) fn set_next_turn(&mut self, turn: NextTurn) -> bool {
        let awaits = self.awaits_next_turn();
        self.resumptions.iter_mut().for_each(|resumption| _ = resumption.turn.get_or_insert(turn));
        awaits
    }

    /// Applies the rewinds whose place the code has just come to.
    pub(super) fn resume_if_due(&mut self) {
        while let Some(due) = self.resumptions.pop_front_if(|next| next.after_actions == self.actions.len()) {
            self.resume(due);
        }
    }

    pub(super) fn resume(&mut self, resumption: Resumption) {
        let Resumption { rewound_at, last_step, seed, fork, turn, .. } = resumption;
        (self.steps, self.seed, self.fork) = (self.steps.max(last_step), seed, fork.or(self.fork));
        self.rewinds += 1;
        self.renew_calls(rewound_at);
        if let Some(NextTurn { at, history, is_replay }) = turn {
            (self.now, self.history, self.replaying) = (at, history, is_replay);
        }
    }
}
