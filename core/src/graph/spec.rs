//! Graphs that are described by data.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::{AbortPolicy, Graph, Sequence, Task, TaskTarget, needs::decode};
use crate::{Activity, Context, Event, Invalid, Orchestration, RetryPolicy, limits};

/// A graph as data, for [`Graph::from_spec`]. Its tasks may come in any order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct GraphSpec {
    /// The graph's name.
    pub name: String,
    /// Its tasks.
    pub tasks: Vec<TaskSpec>,
    /// See [`Graph::max_running`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_running: Option<usize>,
    /// See [`Graph::abort_policy`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub abort_policy: AbortPolicy,
}

/// A task as data. What it calls gets a [`TaskInput`]. Only `name` and `target` are required.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TaskSpec {
    /// Its name.
    pub name: String,
    /// What it calls or waits for.
    pub target: TaskTarget,
    /// What it is for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    /// The names of the tasks that must finish first, and whose results it gets.
    #[serde(default, skip_serializing_if = "is_default")]
    pub needs: Vec<String>,
    /// The names of other tasks that must finish first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub after: Vec<String>,
    /// For a call: its own input.
    #[serde(default, skip_serializing_if = "is_default")]
    pub input: Value,
    /// For a call: the task queue.
    #[serde(default, skip_serializing_if = "is_default")]
    pub queue: Option<String>,
    /// For a call: see [`RetryPolicy::attempts`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub attempts: Option<u32>,
    /// For a call: the destination whose next [`Sequence`] it gets.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sequence: Option<String>,
    /// The limit on each attempt of a call. A wait finishes with `null` after this long.
    #[serde(default, skip_serializing_if = "is_default")]
    pub timeout_ms: Option<u64>,
    /// For a wait: whether the event gets a [name of its own](Graph::reply_to), which the task's dependencies
    /// find in [`TaskInput::reply_to`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply: bool,
    /// The result, `null` included, with which it [ends the graph early](Graph::finish_if).
    #[serde(default, skip_serializing_if = "is_default", deserialize_with = "present")]
    pub finish_if: Option<Value>,
}

/// The input of an activity or a sub-orchestration that a [`TaskSpec`] calls. The receiver can choose the types.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TaskInput<I = Value, R = Value> {
    /// The task's name.
    pub task: String,
    /// Its own input.
    pub input: I,
    /// The results of the tasks that it needs, by their names.
    pub results: BTreeMap<String, R>,
    /// Its sequence number, if it has asked for one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sequence: Option<Sequence>,
    /// For each dependant that waits for a reply, by its name, the event to raise.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply_to: BTreeMap<String, String>,
}

impl GraphSpec {
    /// A graph of these tasks, with no bound and the default policy.
    pub fn new(name: impl Into<String>, tasks: impl IntoIterator<Item = TaskSpec>) -> Self {
        let tasks = tasks.into_iter().collect();
        Self { name: name.into(), tasks, max_running: None, abort_policy: AbortPolicy::default() }
    }
}

impl TaskSpec {
    /// A task with no dependencies and no options. Set the fields for those.
    pub fn new(name: impl Into<String>, target: TaskTarget) -> Self {
        Self {
            name: name.into(),
            target,
            description: String::new(),
            needs: Vec::new(),
            after: Vec::new(),
            input: Value::Null,
            queue: None,
            attempts: None,
            sequence: None,
            timeout_ms: None,
            reply: false,
            finish_if: None,
        }
    }

    /// Checks what would otherwise be refused only when the task starts.
    fn check(&self) -> Result<(), Invalid> {
        if matches!(self.target, TaskTarget::Event(_)) {
            return Ok(());
        }
        self.queue.iter().try_for_each(|queue| limits::check_name("the task queue", queue))?;
        self.attempts.iter().try_for_each(|&attempts| RetryPolicy::attempts(attempts).check())?;
        limits::check_timeout("`timeout_ms`", self.timeout_ms.map(Duration::from_millis))
    }

    /// A field that is set, and means nothing for this kind of task.
    fn stray_field(&self) -> Option<&'static str> {
        let is_wait = matches!(self.target, TaskTarget::Event(_));
        let fields = [
            ("input", is_wait && !self.input.is_null()),
            ("queue", is_wait && self.queue.is_some()),
            ("attempts", is_wait && self.attempts.is_some()),
            ("sequence", is_wait && self.sequence.is_some()),
            ("reply", !is_wait && self.reply),
        ];
        fields.into_iter().find_map(|(field, is_stray)| is_stray.then_some(field))
    }
}

/// A task's ties to the others.
#[derive(Clone, Default)]
struct Links {
    needs: Vec<Task<Value>>,
    after: Vec<Task<Value>>,
    reply_to: BTreeMap<String, String>,
}

impl Graph {
    /// The graph that `spec` describes. Hooks and more tasks can be added to it. A mistake in it, such as an
    /// unknown dependency, is refused when it is run.
    pub fn from_spec(context: &Context, spec: GraphSpec) -> Self {
        let GraphSpec { name, mut tasks, max_running, abort_policy } = spec;
        let mut graph = Self::new(context, name);
        graph.max_running(max_running.unwrap_or(usize::MAX)).abort_policy(abort_policy);
        match graph.link(&mut tasks) {
            Ok(links) => tasks.into_iter().zip(links).for_each(|(task, links)| graph.add(task, links)),
            Err(problem) => graph.refuse(problem),
        }
        graph
    }

    /// Looks up the dependencies, and gives each reply its event.
    fn link(&self, tasks: &mut [TaskSpec]) -> Result<Vec<Links>, String> {
        let places: HashMap<_, _> = tasks.iter().map(|task| task.name.clone()).zip(0..).collect();
        let mut links = vec![Links::default(); tasks.len()];
        for (place, task) in tasks.iter_mut().enumerate() {
            let name = &task.name;
            if let Some(field) = task.stray_field() {
                return Err(format!("has the task {name:?}, whose kind takes no `{field}`"));
            }
            task.check().map_err(|invalid| format!("has a mistake in the task {name:?}: {invalid}"))?;
            let find = |need: &String| match places.get(need) {
                Some(&place) => Ok(Task::at(self.id, place, decode)),
                None => Err(format!("has no task {need:?}, which the task {name:?} depends on")),
            };
            let needs: Vec<_> = task.needs.iter().map(find).collect::<Result<_, _>>()?;
            let after: Vec<_> = task.after.iter().map(find).collect::<Result<_, _>>()?;
            if task.reply {
                let event = self.reply_to(Event::<Value>::named(task.target.name())).name().to_owned();
                for asker in needs.iter().chain(&after) {
                    links[asker.place.index].reply_to.insert(name.clone(), event.clone());
                }
                task.target = TaskTarget::Event(event);
            }
            (links[place].needs, links[place].after) = (needs, after);
        }
        Ok(links)
    }

    fn add(&mut self, spec: TaskSpec, Links { needs, after, reply_to }: Links) {
        let (handle, timeout) =
            (Task::at(self.id, self.nodes.len(), decode), spec.timeout_ms.map(Duration::from_millis));
        let task = self.task(&spec.name).describe(spec.description).after(after);
        let input = move |(results, sequence): (Vec<Value>, _)| {
            let results = spec.needs.into_iter().zip(results).collect();
            TaskInput { task: spec.name, input: spec.input, results, sequence, reply_to }
        };
        // Activities and orchestrations have these options under the same names, and no trait for them.
        macro_rules! call {
            ($callee:expr) => {{
                let callee = spec.queue.into_iter().fold($callee, |callee, queue| callee.queue(queue));
                let callee = spec.attempts.into_iter().fold(callee, |c, n| c.retry(RetryPolicy::attempts(n)));
                let callee = timeout.into_iter().fold(callee, |callee, timeout| callee.timeout(timeout));
                task.needs((needs, spec.sequence.map(Sequence::next))).call(callee, input);
            }};
        }
        match (spec.target, timeout) {
            (TaskTarget::Activity(name), _) => call!(Activity::<TaskInput, Value>::named(name)),
            (TaskTarget::Orchestration(name), _) => call!(Orchestration::<TaskInput, Value>::named(name)),
            (TaskTarget::Event(name), None) => _ = task.after(needs).wait(Event::<Value>::named(name)),
            (TaskTarget::Event(name), Some(limit)) => {
                task.after(needs).wait(Event::<Value>::named(name).timeout(limit));
            }
        }
        if let Some(wanted) = spec.finish_if {
            self.finish_if(handle, move |result: Value| result == wanted);
        }
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}
