//! Code that is told when a graph or a task starts, finishes or aborts.

use super::{Graph, GraphState, Report, TaskReport, TaskState};

type Hook<T> = Box<dyn FnMut(&T) + Send>;

/// Each with the state that it is for.
#[derive(Default)]
pub(super) struct Hooks {
    graph: Vec<(GraphState, Hook<Report>)>,
    task: Vec<(TaskState, Hook<TaskReport>)>,
}

impl Hooks {
    pub(super) fn tell_of_graph(&mut self, graph: &Report) {
        self.graph.iter_mut().filter(|(state, _)| *state == graph.state).for_each(|(_, hook)| hook(graph));
    }

    pub(super) fn tell_of_task(&mut self, task: &TaskReport) {
        self.task.iter_mut().filter(|(state, _)| *state == task.state).for_each(|(_, hook)| hook(task));
    }
}

/// A hook runs in the turn where the thing happens, and never on a replay. It runs again only if that turn is
/// not committed. It must be quick, take no step, and change nothing that the orchestration reads.
impl Graph {
    /// Adds a hook for the graph's start, before any task's.
    pub fn on_start(&mut self, hook: impl FnMut(&Report) + Send + 'static) -> &mut Self {
        self.hooks.graph.push((GraphState::Running, Box::new(hook)));
        self
    }

    /// Adds a hook for when the graph ends with success.
    pub fn on_finish(&mut self, hook: impl FnMut(&Report) + Send + 'static) -> &mut Self {
        self.hooks.graph.push((GraphState::Finished, Box::new(hook)));
        self
    }

    /// Adds a hook for when the graph ends with a failure, once no task is waiting.
    pub fn on_abort(&mut self, hook: impl FnMut(&Report) + Send + 'static) -> &mut Self {
        self.hooks.graph.push((GraphState::Aborted, Box::new(hook)));
        self
    }

    /// Adds a hook for each task's start. A retry is no new start.
    pub fn on_task_start(&mut self, hook: impl FnMut(&TaskReport) + Send + 'static) -> &mut Self {
        self.hooks.task.push((TaskState::Waiting, Box::new(hook)));
        self
    }

    /// Adds a hook for each task that finishes.
    pub fn on_task_finish(&mut self, hook: impl FnMut(&TaskReport) + Send + 'static) -> &mut Self {
        self.hooks.task.push((TaskState::Finished, Box::new(hook)));
        self
    }

    /// Adds a hook for each task that aborts.
    pub fn on_task_abort(&mut self, hook: impl FnMut(&TaskReport) + Send + 'static) -> &mut Self {
        self.hooks.task.push((TaskState::Aborted, Box::new(hook)));
        self
    }
}
