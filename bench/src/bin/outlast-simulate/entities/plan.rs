//! What each client and each orchestration is to send, drawn at random.

use outlast_core::Timestamp;
use serde::{Deserialize, Serialize};

use crate::world::Dice;

pub(super) const LOGS: u64 = 3;

/// One text for one log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Note {
    pub(super) text: String,
    pub(super) log: u64,
    pub(super) way: Way,
    /// How many bytes are to ride with it, and how many the log is to keep beside its notes.
    pub(super) padding: (usize, usize),
    load: String,
    /// Whether its operation fails after it has done its work.
    pub(super) is_spoilt: bool,
    /// The time that it was scheduled for.
    pub(super) due: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Way {
    Signal,
    Call,
    /// Through an entity that has no state, and so can be cleaned away at any time.
    Pipe,
    Later,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Step {
    Send(Note),
    /// Lock these logs, and send these notes to them.
    Section(Vec<u64>, Vec<Note>, Then),
    /// Ask for a lock, and give it up after this many milliseconds, granted or not.
    Withdraw(Vec<u64>, u64),
}

/// What follows the notes of a section. Only the first drops the lock.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Then {
    Release,
    Continue,
    Complete,
    Fail,
    Hang,
}

impl Note {
    /// The note as it is sent.
    pub(super) fn loaded(&self, due: Option<Timestamp>) -> Self {
        Self { load: "x".repeat(self.padding.0), due: due.map(Timestamp::as_millis), ..self.clone() }
    }

    pub(super) fn mended(self) -> Self {
        Self { is_spoilt: false, ..self }
    }
}

impl Step {
    pub(super) fn notes(&self) -> &[Note] {
        match self {
            Self::Send(note) => std::slice::from_ref(note),
            Self::Section(_, notes, _) => notes,
            Self::Withdraw(..) => &[],
        }
    }

    pub(super) fn hangs(&self) -> bool {
        matches!(self, Self::Section(.., Then::Hang))
    }

    pub(super) fn fails(&self) -> bool {
        matches!(self, Self::Section(.., Then::Fail))
    }
}

fn note(dice: &Dice, text: String, log: u64, ways: &[Way]) -> Note {
    let padding = (dice.pick(&[0, 0, 0, 900, 3000]), dice.pick(&[0, 0, 0, 0, 0, 9000]));
    Note {
        text,
        log,
        way: dice.pick(ways),
        padding,
        load: String::new(),
        is_spoilt: dice.chance(100),
        due: None,
    }
}

fn some_logs(dice: &Dice) -> Vec<u64> {
    (0..dice.roll(1..=LOGS)).map(|_| dice.roll(0..=LOGS - 1)).collect()
}

pub(super) fn for_client(dice: &Dice, name: &str) -> Vec<Step> {
    let ways = [Way::Signal, Way::Signal, Way::Pipe, Way::Pipe, Way::Later];
    let send = |n| Step::Send(note(dice, format!("{name}/{n}"), dice.roll(0..=LOGS - 1), &ways));
    (0..dice.roll(1..=6)).map(send).collect()
}

pub(super) fn for_instance(dice: &Dice, id: &str) -> Vec<Step> {
    use Then::{Complete, Continue, Fail, Hang, Release};
    let count = dice.roll(1..=5);
    let step = |n| match dice.roll(0..=5) {
        0 | 1 => {
            let ways = [Way::Signal, Way::Call, Way::Pipe, Way::Later];
            Step::Send(note(dice, format!("{id}/{n}"), dice.roll(0..=LOGS - 1), &ways))
        }
        2 => Step::Withdraw(some_logs(dice), dice.pick(&[0, 5, 300])),
        _ => {
            let (logs, ways) = (some_logs(dice), [Way::Signal, Way::Call, Way::Call]);
            let notes =
                (0..dice.roll(0..=4)).map(|k| note(dice, format!("{id}/{n}.{k}"), dice.pick(&logs), &ways));
            let notes = notes.collect();
            let then: &[_] =
                if n + 1 == count { &[Release, Complete, Fail, Hang] } else { &[Release, Release, Continue] };
            Step::Section(logs, notes, dice.pick(then))
        }
    };
    (0..count).map(step).collect()
}
