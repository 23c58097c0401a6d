//! What a program must come to, worked out with no engine.

use crate::program::{Op, Program, Work};

/// Stands for a step that failed.
pub(crate) const FAILED: u64 = 1_000_001;
pub(crate) const ATTEMPTS: u32 = 3;

/// The values that the program collects, in order.
pub(crate) fn values(program: &Program) -> Vec<u64> {
    let (mut values, mut events) = (Vec::new(), 0..);
    let result = |work: &Work, n: u64| if work.failures < ATTEMPTS { work.value + n } else { FAILED };
    for op in &program.ops {
        match op {
            Op::Call(work) => values.push(result(work, 0)),
            Op::Fan(work, width) => values.extend((0..*width).map(|n| result(work, n))),
            Op::Receive { .. } => values.extend(events.next()),
            Op::Children(children, letters) => {
                for child in children {
                    values.extend(0..*letters);
                    values.extend(if child.fails { vec![FAILED] } else { self::values(child) });
                }
            }
            Op::TimeOut(_) | Op::RetriedChild | Op::TakenId { .. } => values.push(FAILED),
            Op::Abandon(_)
            | Op::Race(..)
            | Op::Sleep(_)
            | Op::SendToNobody
            | Op::SetStatus(_)
            | Op::ContinueAsNew => {}
        }
    }
    values
}

/// The custom status that it ends with.
pub(crate) fn status(program: &Program) -> Option<u64> {
    program.ops.iter().rev().find_map(|op| if let Op::SetStatus(status) = op { Some(*status) } else { None })
}
