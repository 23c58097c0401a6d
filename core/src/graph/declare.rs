//! A graph as it is declared, and its settings.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    NewTask, Outcome, Sequences, Task,
    check::check,
    hooks::Hooks,
    run::Run,
    task::{Node, Test},
};
use crate::{Context, Event, Invalid, Result, Uuid};

/// Tasks and their dependencies. Nothing starts until it is [run](Self::run).
#[must_use = "nothing starts until it is run"]
pub struct Graph {
    pub(super) context: Context,
    /// Tells it from the instance's other graphs, which may have the same name.
    pub(super) id: Uuid,
    pub(super) name: String,
    pub(super) nodes: Vec<Node>,
    pub(super) max_running: usize,
    pub(super) policy: AbortPolicy,
    pub(super) sequences: Sequences,
    pub(super) hooks: Hooks,
    /// The first mistake in declaring it, kept for `run` so that declaring needs no `?`.
    pub(super) mistake: Option<Invalid>,
}

/// What becomes of the other tasks when one aborts. Its own dependants are always skipped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AbortPolicy {
    /// No more tasks start, and those that are waiting are left to finish.
    #[default]
    Stop,
    /// Tasks that do not depend on it still start.
    Continue,
    /// No more tasks start, and those that are waiting are [cancelled](crate::Step::cancel).
    Cancel,
}

impl Graph {
    /// An empty graph, whose steps are taken through `context`.
    pub fn new(context: &Context, name: impl Into<String>) -> Self {
        Self {
            context: context.clone(),
            id: context.uuid(),
            name: name.into(),
            nodes: Vec::new(),
            max_running: usize::MAX,
            policy: AbortPolicy::default(),
            sequences: Sequences::new(context),
            hooks: Hooks::default(),
            mistake: None,
        }
    }

    /// Begins to declare a task, under a name that no other in this graph has.
    pub fn task(&mut self, name: impl Into<String>) -> NewTask<'_> {
        NewTask::new(self, name.into())
    }

    /// Lets at most this many activities and sub-orchestrations be under way. The others start in the order
    /// that they became ready. Waits for events do not count.
    pub fn max_running(&mut self, most: usize) -> &mut Self {
        self.max_running = most;
        self
    }

    /// Chooses what becomes of the other tasks when one aborts.
    pub fn abort_policy(&mut self, policy: AbortPolicy) -> &mut Self {
        self.policy = policy;
        self
    }

    /// Draws its [sequence numbers](super::Sequence) from these counters, in place of its own.
    pub fn sequences(&mut self, sequences: &Sequences) -> &mut Self {
        self.sequences = sequences.clone();
        self
    }

    /// Ends the graph early, with success, if `task` finishes with a result that passes `test`. Unstarted
    /// tasks are then skipped, and waiting ones cancelled. An abort that came before still fails the graph.
    pub fn finish_if<T: 'static>(
        &mut self,
        task: Task<T>,
        test: impl FnOnce(T) -> bool + Send + 'static,
    ) -> &mut Self {
        if task.place.graph == self.id {
            let test: Test = Box::new(move |result, name| (task.read)(result, name).map(test));
            self.nodes[task.place.index].finish_if.push(test);
        } else {
            self.refuse("was given a task of another graph in `finish_if`");
        }
        self
    }

    /// An event like `event`, under a name that no other wait anywhere has. Send that name with a question,
    /// and let a task wait for it: no other task can get the reply, however late it comes.
    pub fn reply_to<T>(&self, event: Event<T>) -> Event<T> {
        Event::named(format!("{}:{}", event.name(), self.context.uuid().simple()))
    }

    /// Runs the graph until no task is waiting. If one has aborted, this gives the first such failure, with the
    /// task's name added to its causes.
    ///
    /// A cycle, a repeated name or another mistake is refused with [`Failure::INVALID`](crate::Failure::INVALID)
    /// before anything runs.
    pub async fn run(self) -> Result<Outcome> {
        let outcome = self.run_settled().await?;
        outcome.report().failure().map_or(Ok(outcome), Err)
    }

    /// Like [`run`](Self::run), and gives the outcome even if tasks have aborted.
    pub async fn run_settled(mut self) -> Result<Outcome> {
        self.mistake.take().map_or(Ok(()), Err)?;
        if self.max_running == 0 {
            let what = format_args!("the `max_running` of graph {:?}", self.name);
            return Err(Invalid::malformed(what, "must be at least 1").into());
        }
        let dependants = check(&self.name, &self.nodes.iter().map(|node| &node.shape).collect::<Vec<_>>())?;
        Ok(Run::begin(self, dependants).complete().await)
    }

    pub(super) fn refuse(&mut self, problem: impl ToString) {
        let name = &self.name;
        self.mistake.get_or_insert_with(|| Invalid::malformed(format_args!("the graph {name:?}"), problem));
    }
}

impl fmt::Debug for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Graph").field("name", &self.name).field("tasks", &self.nodes.len()).finish()
    }
}
