//! What a program must come to, worked out with no engine.

use crate::program::{Op, Program, Work};

/// Stands for a step that failed.
pub(crate) const FAILED: u64 = 1_000_001;
pub(crate) const ATTEMPTS: u32 = 3;
/// What [`Op::Deliver`] sends to its child, and gets back.
pub(crate) const DELIVERED: u64 = 77;

/// The values that the program collects, in order.
pub(crate) fn values(program: &Program) -> Vec<u64> {
    let (mut values, mut events) = (Vec::new(), 0..);
    let result = |work: &Work, n: u64| if work.failures < ATTEMPTS { work.value + n } else { FAILED };
    for op in &program.ops {
        match op {
            Op::Call(work) | Op::Patch(work) | Op::Break { work, .. } => values.push(result(work, 0)),
            Op::Fan(work, width) | Op::Graph(work, width) => {
                values.extend((0..*width).map(|n| result(work, n)))
            }
            Op::Receive { .. } => values.extend(events.next()),
            Op::Children(children, letters) => {
                for child in children {
                    values.extend(0..*letters);
                    values.extend(if child.fails { vec![FAILED] } else { self::values(child) });
                }
            }
            Op::Saga { work, calls, fails } => {
                values.extend((0..*calls).map(|n| result(work, n)).chain(fails.then_some(FAILED)))
            }
            Op::Deliver { astray } => {
                values.extend([1].into_iter().chain(astray.then_some(0)).chain([DELIVERED]))
            }
            Op::TimeOut(_)
            | Op::RetriedChild { .. }
            | Op::TakenId { .. }
            | Op::CancelCall(..)
            | Op::Overdue(..)
            | Op::CancelChild { .. } => values.push(FAILED),
            Op::Abandon(_)
            | Op::Race(..)
            | Op::Sleep(_)
            | Op::SendToNobody
            | Op::SetStatus(_)
            | Op::SetTag(_)
            | Op::ContinueAsNew
            | Op::Record(_)
            | Op::Weigh
            | Op::Bind { .. }
            | Op::Falter(_)
            | Op::Hang => {}
        }
    }
    values
}

/// The custom status that it ends with.
pub(crate) fn status(program: &Program) -> Option<u64> {
    program.ops.iter().rev().find_map(|op| if let Op::SetStatus(status) = op { Some(*status) } else { None })
}

/// The tag that it ends with.
pub(crate) fn tag(program: &Program) -> Option<String> {
    program
        .ops
        .iter()
        .rev()
        .find_map(|op| if let Op::SetTag(tag) = op { Some(tag.to_string()) } else { None })
}

/// The attempt that it ends in, under a retry policy.
pub(crate) fn last_attempt(program: &Program) -> u32 {
    let last_execution = program.ops.iter().rev().take_while(|op| !matches!(op, Op::ContinueAsNew));
    let faltering = last_execution.map(|op| if let Op::Falter(attempts) = op { *attempts } else { 0 });
    if program.fails { ATTEMPTS } else { faltering.max().unwrap_or(0) + 1 }
}
