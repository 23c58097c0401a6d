//! Random workflows, as data.

use serde::{Deserialize, Serialize};

use crate::world::Dice;

/// The work of one activity.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Work {
    pub(crate) value: u64,
    pub(crate) millis: u64,
    /// How many attempts fail. Three are allowed.
    pub(crate) failures: u32,
    /// Bytes added to its input and to its result.
    pub(crate) padding: usize,
    pub(crate) manner: Manner,
    pub(crate) local: bool,
    /// Its place among the priorities. Past their end, it has its instance's.
    pub(crate) priority: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Manner {
    Plain,
    /// It has a total timeout, which is far off.
    Bounded,
    /// An attempt fails by hanging until its timeout.
    Hangs,
    /// The same, with a heartbeat timeout.
    FallsSilent,
    /// It runs until it is interrupted.
    Endless,
    /// It fails until a client has mended it.
    Broken,
    /// It is a saga's compensation.
    Undoes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Op {
    Call(Work),
    /// Many calls at once.
    Fan(Work, u64),
    /// A task graph of this many calls, in the shape of a binary tree.
    Graph(Work, u64),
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
    /// A child that fails, and is tried twice, under one id or under generated ones.
    RetriedChild {
        one_id: bool,
    },
    /// A child with the parent's own id, or with that of a child that is still running.
    TakenId {
        own: bool,
    },
    SendToNobody,
    SetStatus(u64),
    SetTag(u64),
    ContinueAsNew,
    /// A side effect, and this many calls of a mutable one.
    Record(u64),
    /// Reads the size of the history.
    Weigh,
    /// A call, before which new code has added a step behind a patch.
    Patch(Work),
    /// An endless call that is cancelled after this many milliseconds.
    CancelCall(Work, u64),
    /// An endless call with a total timeout of this many milliseconds.
    Overdue(Work, u64),
    /// A child that ends in [`Op::Hang`], and is cancelled after `millis`, through its step or by its id.
    CancelChild {
        program: Program,
        millis: u64,
        by_id: bool,
    },
    /// Starts a child, and delivers an event to it and perhaps one to nobody. A rewind can lose that answer.
    Deliver {
        astray: bool,
    },
    /// Leaves a child that is cancelled, or else terminated, when its parent ends.
    Bind {
        cancels: bool,
    },
    /// This many calls with compensations, a sleep, and perhaps a failure.
    Saga {
        work: Work,
        calls: u64,
        fails: bool,
    },
    /// A broken call, which fails the instance: at once, or after one more call.
    Break {
        work: Work,
        tidies: bool,
    },
    /// Fails this many attempts of the instance.
    Falter(u32),
    /// Waits for ever.
    Hang,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Program {
    pub(crate) ops: Vec<Op>,
    pub(crate) fails: bool,
    /// Bytes added to its input, its events and its output.
    pub(crate) padding: usize,
}

/// What a program has to be fit for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scope {
    pub(crate) depth: u32,
    /// It will be retried, and the next attempt does not get the events that an attempt has read.
    pub(crate) retries: bool,
    /// It will be rewound and rerun. So it chooses no ids, and needs no event that only a child can send.
    pub(crate) repeats: bool,
    /// Its failure reaches a client, who mends it.
    pub(crate) breaks: bool,
}

impl Program {
    pub(crate) fn random(dice: &Dice, scope: Scope) -> Self {
        let ops = (0..dice.roll(1..=if scope.depth == 0 { 7 } else { 2 }))
            .map(|_| Op::random(dice, scope))
            .collect();
        Self { ops, fails: dice.chance(100), padding: padding(dice) }
    }

    pub(crate) fn of(op: Op) -> Self {
        Self { ops: vec![op], ..Self::default() }
    }

    /// How many events it needs from a client.
    pub(crate) fn events(&self) -> u64 {
        self.ops.iter().filter(|op| matches!(op, Op::Receive { .. })).count() as u64
    }
}

impl Work {
    fn random(dice: &Dice) -> Self {
        use Manner::{Bounded, FallsSilent, Hangs, Plain};
        let manner = dice.pick(&[Plain, Plain, Plain, Plain, Plain, Bounded, Hangs, FallsSilent]);
        let lengths: &[u64] =
            if matches!(manner, Plain | Bounded) { &[0, 0, 5, 40, 1200, 4000] } else { &[0, 40] };
        Self {
            value: dice.roll(0..=999),
            millis: dice.pick(lengths),
            failures: dice.pick(&[0, 0, 0, 0, 1, 2, 3]),
            padding: padding(dice),
            manner,
            local: dice.chance(200),
            priority: dice.roll(0..=9) as usize,
        }
    }
}

impl Op {
    fn random(dice: &Dice, scope: Scope) -> Self {
        let (work, Scope { depth, retries, repeats, breaks }) = (Work::random(dice), scope);
        let (below, endless) =
            (Scope { depth: depth + 1, ..scope }, Work { manner: Manner::Endless, ..work });
        let soon = dice.pick(&[0, 5, 1200]);
        if breaks && dice.chance(200) {
            return Self::Break {
                work: Work { manner: Manner::Broken, local: false, ..work },
                tidies: depth == 0 && dice.chance(500),
            };
        } else if retries && depth == 0 && dice.chance(200) {
            return Self::Falter(dice.pick(&[1, 2]));
        }
        match dice.roll(0..=29) {
            0 | 1 => Self::Fan(
                Work { failures: work.failures % 2, padding: work.padding / 8, ..work },
                // A wide one reaches the lane of its instance's backlog.
                dice.roll(if dice.chance(100) { 17..=20 } else { 2..=9 }),
            ),
            2 | 3 => Self::Abandon(work),
            4 => Self::Race(work, soon),
            5 => Self::Sleep(dice.pick(&[0, 30, 2500])),
            6..=9 if depth == 0 && !retries => Self::Receive { timeout: dice.chance(500) },
            10 | 11 if depth < 2 => Self::Children(
                (0..dice.roll(1..=3)).map(|_| Program::random(dice, below)).collect(),
                if repeats { 0 } else { dice.roll(0..=3) },
            ),
            12 if repeats || dice.chance(400) => Self::RetriedChild { one_id: !repeats && dice.chance(700) },
            12 => Self::TakenId { own: dice.chance(500) },
            13 => dice.pick(&[|_| Self::SendToNobody, Self::SetStatus, Self::SetTag])(work.value),
            14..=17 => Self::ContinueAsNew,
            18 if repeats || dice.chance(700) => Self::Record(dice.roll(0..=4)),
            18 => Self::Weigh,
            19 => Self::Patch(work),
            20 if dice.chance(500) => Self::CancelCall(endless, soon),
            20 => Self::Overdue(endless, soon + 1),
            21 if depth < 2 => {
                let mut program = Program::random(dice, Scope { breaks: false, ..below });
                program.ops.push(Self::Hang);
                Self::CancelChild { program, millis: soon, by_id: !repeats && dice.chance(400) }
            }
            22 => Self::Deliver { astray: !repeats },
            23 if !repeats => Self::Bind { cancels: dice.chance(500) },
            24 => Self::Saga {
                work: Work { failures: work.failures % 2, millis: work.millis % 100, ..work },
                calls: dice.roll(1..=3),
                fails: dice.chance(500),
            },
            25 => Self::TimeOut(dice.pick(&[0, 700])),
            26 => Self::Graph(
                Work { failures: work.failures % 2, padding: work.padding / 8, ..work },
                dice.roll(2..=7),
            ),
            _ => Self::Call(work),
        }
    }
}

fn padding(dice: &Dice) -> usize {
    dice.pick(&[0, 0, 0, 0, 300, 850, 2500])
}
