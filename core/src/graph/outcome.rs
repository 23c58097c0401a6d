//! What a graph gives when it has ended.

use super::{Report, Task};
use crate::{Invalid, Result, Uuid};

/// The results of a graph that has ended.
#[derive(Clone, Debug)]
pub struct Outcome {
    graph: Uuid,
    report: Report,
}

impl Outcome {
    pub(super) fn new(graph: Uuid, report: Report) -> Self {
        Self { graph, report }
    }

    /// A task's result. See [`TaskReport::output`](super::TaskReport::output) for one that has none.
    pub fn get<T>(&self, task: Task<T>) -> Result<T> {
        if task.place.graph != self.graph {
            let what = format_args!("the outcome of graph {:?}", self.report.name);
            return Err(Invalid::malformed(what, "was asked for a task of another graph").into());
        }
        self.report.tasks[task.place.index].read(task.read)
    }

    /// Every task's state and result, as a client reads them.
    pub fn report(&self) -> &Report {
        &self.report
    }
}
