//! Declaring one task, and the step that it takes.

use std::{
    fmt,
    task::{self, Poll},
};

use futures_util::FutureExt;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Graph, Needs, Task, TaskTarget,
    needs::{Given, Place, Reader, decode},
};
use crate::{Activity, Callable, Context, Event, Orchestration, Payload, Result, Step, TimedEvent, Waitable};

/// What a task is, apart from its code.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Shape {
    pub(super) name: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(super) description: String,
    pub(super) target: TaskTarget,
    /// The places of its dependencies, rising.
    pub(super) needs: Vec<usize>,
}

pub(super) type Start = Box<dyn FnOnce(&Context, &mut Given<'_>) -> Result<Box<dyn Underway>> + Send>;
pub(super) type Test = Box<dyn FnOnce(Option<&Payload>, &str) -> Result<bool> + Send>;

pub(super) struct Node {
    pub(super) shape: Shape,
    pub(super) start: Start,
    pub(super) finish_if: Vec<Test>,
}

/// A step, with its type erased.
pub(super) trait Underway: Send {
    fn poll_result(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Option<Payload>>>;
    fn stop(&self);
}

impl<T> Underway for Step<Result<T>> {
    fn poll_result(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Option<Payload>>> {
        self.poll_recorded(cx)
    }

    fn stop(&self) {
        self.cancel();
    }
}

/// What a task can do: an [`Activity`], an [`Orchestration`], or an [`Event`] with or without a timeout.
pub trait Work: crate::context::sealed::Sealed + Send + 'static {
    /// Its kind and name.
    fn target(&self) -> TaskTarget;
}

macro_rules! work {
    ($($name:ident<$($param:ident),*> is $kind:ident,)*) => {$(
        impl<$($param: 'static),*> Work for $name<$($param),*> {
            fn target(&self) -> TaskTarget {
                TaskTarget::$kind(self.name().to_owned())
            }
        }
    )*};
}

work! {
    Activity<I, O> is Activity,
    Orchestration<I, O> is Orchestration,
    Event<T> is Event,
    TimedEvent<T> is Event,
}

/// A task that is being declared, made by [`Graph::task`]. End with [`call`](Self::call) or [`wait`](Self::wait).
#[must_use = "the task is added by `call` or `wait`"]
pub struct NewTask<'a, N = ()> {
    graph: &'a mut Graph,
    name: String,
    description: String,
    after: Vec<Place>,
    needs: N,
}

impl<'a> NewTask<'a> {
    pub(super) fn new(graph: &'a mut Graph, name: String) -> Self {
        Self { graph, name, description: String::new(), after: Vec::new(), needs: () }
    }

    /// Starts it when these tasks have finished, and gives it their results: one [`Task`], or a tuple or a `Vec`.
    pub fn needs<N: Needs>(self, needs: N) -> NewTask<'a, N> {
        let Self { graph, name, description, after, needs: () } = self;
        NewTask { graph, name, description, after, needs }
    }

    /// Adds a task that waits for an event, and has its data as its result. No other task of the graph may
    /// wait for the same name: see [`Graph::reply_to`].
    pub fn wait<W: Waitable<Output: 'static> + Work>(self, event: W) -> Task<W::Output> {
        self.add(event.target(), W::read, |context, ()| Ok(Box::new(context.wait(event))))
    }
}

impl<N: Needs> NewTask<'_, N> {
    /// Says what it is for, in reports and drawings.
    pub fn describe(self, description: impl Into<String>) -> Self {
        Self { description: description.into(), ..self }
    }

    /// Like [`needs`](NewTask::needs), for tasks whose results it does not use. It can be called again.
    pub fn after(mut self, tasks: impl Needs) -> Self {
        tasks.list(&mut self.after);
        self
    }

    /// Adds a task that calls an activity or a sub-orchestration. When it starts, `input` makes its input from
    /// what it needs. That is orchestration code, and runs on every replay.
    pub fn call<C: Callable<Output: DeserializeOwned + 'static> + Work>(
        self,
        callee: C,
        input: impl FnOnce(N::Values) -> C::Input + Send + 'static,
    ) -> Task<C::Output> {
        self.add(callee.target(), decode, |context, values| {
            let mut step = context.call(callee, input(values));
            // Only a call that was refused has its outcome at once. It must use up no sequence number.
            (&mut step).now_or_never().transpose()?;
            Ok(Box::new(step))
        })
    }

    fn add<T>(
        self,
        target: TaskTarget,
        read: Reader<T>,
        take: impl FnOnce(&Context, N::Values) -> Result<Box<dyn Underway>> + Send + 'static,
    ) -> Task<T> {
        let Self { graph, name, description, mut after, needs } = self;
        needs.list(&mut after);
        if after.iter().any(|place| place.graph != graph.id) {
            graph.refuse(format_args!("has the task {name:?}, which depends on a task of another graph"));
        }
        let mut places: Vec<_> = after.iter().map(|place| place.index).collect();
        places.sort_unstable();
        places.dedup();
        let shape = Shape { name, description, target, needs: places };
        let start: Start = Box::new(move |context, given| take(context, needs.read(given)?));
        graph.nodes.push(Node { shape, start, finish_if: Vec::new() });
        Task::at(graph.id, graph.nodes.len() - 1, read)
    }
}

impl<N> fmt::Debug for NewTask<'_, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("NewTask").field(&self.name).finish()
    }
}
