//! Runs a checked graph. Each task and each edge is handled once, on a replay too.

use std::{
    collections::VecDeque,
    mem,
    pin::Pin,
    task::{self, Poll},
};

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{
    AbortPolicy, Graph, GraphState, Outcome, Sequences, TaskTarget,
    hooks::Hooks,
    journal::{Change, Journal},
    needs::Given,
    task::{Node, Start, Test, Underway},
};
use crate::{Context, Failure, Payload, Result, replay::outside};

pub(super) struct Run {
    context: Context,
    journal: Journal,
    hooks: Hooks,
    policy: AbortPolicy,
    sequences: Sequences,
    tasks: Vec<Pending>,
    /// Tasks whose dependencies have finished. Waits have their own queue, since no bound holds them up.
    ready_calls: VecDeque<usize>,
    ready_waits: VecDeque<usize>,
    /// How many more calls may be under way.
    room: usize,
    waiting: FuturesUnordered<Waiting>,
    /// How the graph is going to end, and the task that decided it.
    verdict: Option<(GraphState, usize)>,
    is_stopped: bool,
    is_cancelled: bool,
}

/// What is still to do for one task.
struct Pending {
    start: Option<Start>,
    finish_if: Vec<Test>,
    is_call: bool,
    /// How many of its dependencies have not finished.
    missing: usize,
    dependants: Vec<usize>,
}

struct Waiting(usize, Box<dyn Underway>);

impl Future for Waiting {
    type Output = (usize, Result<Option<Payload>>);

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        self.1.poll_result(cx).map(|result| (self.0, result))
    }
}

impl Run {
    pub(super) fn begin(graph: Graph, dependants: Vec<Vec<usize>>) -> Self {
        let mut run = Self {
            journal: Journal::begin(&graph.context, graph.id, graph.name),
            context: graph.context,
            hooks: graph.hooks,
            policy: graph.policy,
            sequences: graph.sequences,
            tasks: Vec::with_capacity(graph.nodes.len()),
            ready_calls: VecDeque::new(),
            ready_waits: VecDeque::new(),
            room: graph.max_running,
            waiting: FuturesUnordered::new(),
            verdict: None,
            is_stopped: false,
            is_cancelled: false,
        };
        for (Node { shape, start, finish_if }, dependants) in graph.nodes.into_iter().zip(dependants) {
            let (is_call, missing) = (!matches!(shape.target, TaskTarget::Event(_)), shape.needs.len());
            run.tasks.push(Pending { start: Some(start), finish_if, is_call, missing, dependants });
            run.journal.note(Change::Declared(shape));
            run.queue_if_ready(run.tasks.len() - 1);
        }
        run
    }

    pub(super) async fn complete(mut self) -> Outcome {
        self.tell(None);
        loop {
            while let Some(place) = self.next_ready() {
                self.start(place);
            }
            if self.waiting.is_empty() {
                break;
            }
            self.journal.flush();
            if let Some((place, result)) = self.waiting.next().await {
                self.room += usize::from(self.tasks[place].is_call);
                if let Err(failure) = result.and_then(|result| self.finish(place, result.as_ref())) {
                    self.abort(place, &failure);
                }
            }
        }
        let state = self.verdict.map_or(GraphState::Finished, |(state, _)| state);
        self.journal.note(Change::Ended(state, self.verdict.map(|(_, place)| place)));
        self.journal.flush();
        self.tell(None);
        self.journal.into_outcome()
    }

    fn queue_if_ready(&mut self, place: usize) {
        match self.tasks[place] {
            Pending { missing: 0, is_call: true, .. } => self.ready_calls.push_back(place),
            Pending { missing: 0, .. } => self.ready_waits.push_back(place),
            _ => {}
        }
    }

    fn next_ready(&mut self) -> Option<usize> {
        self.ready_waits.pop_front().or_else(|| self.ready_calls.pop_front_if(|_| self.room > 0))
    }

    fn start(&mut self, place: usize) {
        // One that was skipped may still have been in a queue.
        let Some(start) = self.tasks[place].start.take() else { return };
        let tasks = &self.journal.report().tasks;
        let mut given =
            Given { context: &self.context, tasks, sequences: &self.sequences, numbers: Vec::new() };
        match start(&self.context, &mut given) {
            Ok(step) => {
                given.numbers.into_iter().for_each(|number| self.sequences.use_up(number));
                self.room -= usize::from(self.tasks[place].is_call);
                self.waiting.push(Waiting(place, step));
                self.journal.note(Change::Started(place));
                self.tell(Some(place));
            }
            Err(failure) => self.abort(place, &failure),
        }
    }

    fn finish(&mut self, place: usize, result: Option<&Payload>) -> Result<()> {
        let mut ends_graph = false;
        for test in mem::take(&mut self.tasks[place].finish_if) {
            ends_graph |= test(result, &self.journal.report().tasks[place].name)?;
        }
        self.journal.note_result(place, result);
        self.tell(Some(place));
        for dependant in mem::take(&mut self.tasks[place].dependants) {
            self.tasks[dependant].missing -= 1;
            self.queue_if_ready(dependant);
        }
        if ends_graph {
            self.verdict.get_or_insert((GraphState::Finished, place));
            self.cancel();
        }
        Ok(())
    }

    fn abort(&mut self, place: usize, failure: &Failure) {
        self.journal.note(Change::Aborted(place, failure.into()));
        self.tell(Some(place));
        self.verdict.get_or_insert((GraphState::Aborted, place));
        match self.policy {
            AbortPolicy::Stop => self.stop(),
            AbortPolicy::Cancel => self.cancel(),
            AbortPolicy::Continue => {
                let mut doomed = mem::take(&mut self.tasks[place].dependants);
                while let Some(place) = doomed.pop() {
                    self.skip(place);
                    doomed.append(&mut self.tasks[place].dependants);
                }
            }
        }
    }

    fn skip(&mut self, place: usize) {
        if self.tasks[place].start.take().is_some() {
            self.journal.note(Change::Skipped(place));
        }
    }

    fn stop(&mut self) {
        if !mem::replace(&mut self.is_stopped, true) {
            (0..self.tasks.len()).for_each(|place| self.skip(place));
        }
    }

    fn cancel(&mut self) {
        self.stop();
        if !mem::replace(&mut self.is_cancelled, true) {
            // The history keeps this order, so it must not be left to the set.
            let mut waiting: Vec<_> = self.waiting.iter().collect();
            waiting.sort_unstable_by_key(|Waiting(place, _)| *place);
            waiting.into_iter().for_each(|Waiting(_, step)| step.stop());
        }
    }

    /// Tells the hooks of the new state of a task, or of the graph.
    fn tell(&mut self, place: Option<usize>) {
        match (place, self.journal.report()) {
            _ if self.context.is_replaying() => {}
            (Some(place), report) => outside(|| self.hooks.tell_of_task(&report.tasks[place])),
            (None, report) => outside(|| self.hooks.tell_of_graph(report)),
        }
    }
}
