//! Random workflows, as data.

use serde::{Deserialize, Serialize};

use crate::world::Dice;

/// The work of one activity.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Work {
    pub(crate) value: u64,
    pub(crate) millis: u64,
    /// How many attempts fail. Three are allowed.
    pub(crate) failures: u32,
    /// Bytes added to its input and to its result.
    pub(crate) padding: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Op {
    Call(Work),
    /// Many calls at once.
    Fan(Work, u64),
    /// A call whose result nobody waits for.
    Abandon(Work),
    /// A call against a sleep of this many milliseconds. Either may win.
    Race(Work, u64),
    Sleep(u64),
    /// Waits for the client's next event, with a far-off timeout or with none.
    Receive {
        timeout: bool,
    },
    /// Waits this long for an event that never comes.
    TimeOut(u64),
    /// Children that run at once. Each first sends this many events to its parent.
    Children(Vec<Program>, u64),
    /// A child that fails, and is tried twice under one id.
    RetriedChild,
    /// A child with the parent's own id, or with that of a child that is still running.
    TakenId {
        own: bool,
    },
    SendToNobody,
    SetStatus(u64),
    ContinueAsNew,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Program {
    pub(crate) ops: Vec<Op>,
    pub(crate) fails: bool,
    /// Bytes added to its input, its events and its output.
    pub(crate) padding: usize,
}

impl Program {
    pub(crate) fn random(dice: &Dice, depth: u32) -> Self {
        let ops =
            (0..dice.roll(1..=if depth == 0 { 7 } else { 2 })).map(|_| Op::random(dice, depth)).collect();
        Self { ops, fails: dice.chance(100), padding: padding(dice) }
    }

    /// How many events it needs from a client.
    pub(crate) fn events(&self) -> u64 {
        self.ops.iter().filter(|op| matches!(op, Op::Receive { .. })).count() as u64
    }
}

impl Op {
    fn random(dice: &Dice, depth: u32) -> Self {
        let work = Work {
            value: dice.roll(0..=999),
            millis: dice.pick(&[0, 0, 5, 40, 1200, 4000]),
            failures: dice.pick(&[0, 0, 0, 0, 1, 2, 3]),
            padding: padding(dice),
        };
        match dice.roll(0..=19) {
            0 | 1 => Self::Fan(
                Work { failures: work.failures % 2, padding: work.padding / 8, ..work },
                dice.roll(2..=9),
            ),
            2 | 3 => Self::Abandon(work),
            4 => Self::Race(work, dice.pick(&[0, 5, 1200])),
            5 => Self::Sleep(dice.pick(&[0, 30, 2500])),
            6..=8 if depth == 0 => Self::Receive { timeout: dice.chance(500) },
            9 => Self::TimeOut(dice.pick(&[0, 700])),
            10 | 11 if depth < 2 => Self::Children(
                (0..dice.roll(1..=3)).map(|_| Program::random(dice, depth + 1)).collect(),
                dice.roll(0..=3),
            ),
            12 => dice.pick(&[
                || Self::RetriedChild,
                || Self::TakenId { own: true },
                || Self::TakenId { own: false },
            ])(),
            13 if dice.chance(500) => Self::SendToNobody,
            13 => Self::SetStatus(work.value),
            14..=16 => Self::ContinueAsNew,
            _ => Self::Call(work),
        }
    }
}

fn padding(dice: &Dice) -> usize {
    dice.pick(&[0, 0, 0, 0, 300, 850, 2500])
}
