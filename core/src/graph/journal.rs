//! What a graph writes into its history, as side effects, and how a report is read back from that.
//!
//! Each change is written once, so the history stays linear. The JSON of these types is a stored format.

use std::{collections::HashMap, mem};

use serde::{Deserialize, Serialize};

use super::{GraphState, Outcome, Report, TaskReport, TaskState, task::Shape};
use crate::{Context, Failure, HistoryEvent, Invalid, Payload, Timestamp, Uuid};

/// How the text of an [`Entry`] begins.
const OPENING: &str = r#"{"outlast_graph":"#;
/// An entry is written when it weighs this much, which keeps it far within the limit of a payload. Replays
/// depend on where entries end, so these figures can never change.
const ENTRY_WEIGHT: usize = 1 << 20;
const CHANGE_WEIGHT: usize = 1 << 10;

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    outlast_graph: Uuid,
    changes: Vec<Change>,
}

/// Tasks are known by their places, in the order that they were declared.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Change {
    Began(String),
    Declared(Shape),
    Started(usize),
    /// The beginning of a large result, whose end is in the next `Finished`.
    Part(String),
    Finished(usize, String),
    TimedOut(usize),
    Aborted(usize, Reason),
    Skipped(usize),
    Ended(GraphState, Option<usize>),
}

/// A [`Failure`] as JSON.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Reason {
    kind: String,
    message: String,
    causes: Vec<String>,
    permanent: bool,
}

impl From<&Failure> for Reason {
    fn from(failure: &Failure) -> Self {
        let (kind, message) = (failure.kind().to_owned(), failure.message().to_owned());
        Self { kind, message, causes: failure.causes().to_vec(), permanent: failure.is_permanent() }
    }
}

impl Reason {
    fn to_failure(&self) -> Failure {
        let failure = self.causes.iter().fold(Failure::new(&self.kind, &self.message), Failure::with_cause);
        if self.permanent { failure.permanent() } else { failure }
    }
}

impl Change {
    /// It leaves descriptions out, so that a deploy can reword them.
    fn weight(&self) -> usize {
        let own = match self {
            Self::Declared(shape) => shape.needs.len() * 8,
            Self::Part(text) | Self::Finished(_, text) => text.len(),
            Self::Aborted(_, reason) => {
                reason.message.len() + reason.causes.iter().map(String::len).sum::<usize>()
            }
            _ => 0,
        };
        CHANGE_WEIGHT + own
    }
}

impl Entry {
    fn declared(&self) -> impl Iterator<Item = (&str, &[usize])> {
        self.changes.iter().filter_map(|change| match change {
            Change::Declared(shape) => Some((&*shape.name, &*shape.needs)),
            _ => None,
        })
    }
}

/// A report in the making. The running graph and its readers build theirs alike, so the two agree.
#[derive(Default)]
struct Draft {
    report: Report,
    parts: String,
}

impl Draft {
    /// Gives `None` if the change names a task that the graph does not have.
    fn apply(&mut self, change: &Change, at: Timestamp) -> Option<()> {
        let report = &mut self.report;
        match *change {
            Change::Began(ref name) => (report.name, report.started_at) = (name.clone(), at),
            Change::Declared(ref shape) => report.tasks.push(TaskReport::unstarted(shape.clone())),
            Change::Started(place) => {
                let task = report.tasks.get_mut(place)?;
                (task.state, task.started_at) = (TaskState::Waiting, Some(at));
            }
            Change::Part(ref text) => self.parts.push_str(text),
            Change::Finished(place, ref text) => {
                let task = report.tasks.get_mut(place)?;
                task.result = Some(Payload::from_text(&(mem::take(&mut self.parts) + text.as_str())));
                (task.state, task.ended_at) = (TaskState::Finished, Some(at));
            }
            Change::TimedOut(place) => {
                self.apply(&Change::Finished(place, "null".to_owned()), at)?;
                self.report.tasks[place].timed_out = true;
            }
            Change::Aborted(place, ref reason) => {
                let task = report.tasks.get_mut(place)?;
                (task.state, task.ended_at, task.failure) =
                    (TaskState::Aborted, Some(at), Some(reason.to_failure()));
            }
            Change::Skipped(place) => report.tasks.get_mut(place)?.state = TaskState::Skipped,
            Change::Ended(state, by) => {
                (report.state, report.ended_at, report.ended_by) = (state, Some(at), by);
                by.is_none_or(|place| place < report.tasks.len()).then_some(())?;
            }
        }
        Some(())
    }
}

/// The writing side.
pub(super) struct Journal {
    context: Context,
    graph: Uuid,
    draft: Draft,
    unwritten: Vec<Change>,
    weight: usize,
    is_open: bool,
}

impl Journal {
    pub(super) fn begin(context: &Context, graph: Uuid, name: String) -> Self {
        let (context, draft) = (context.clone(), Draft::default());
        let mut journal = Self { context, graph, draft, unwritten: Vec::new(), weight: 0, is_open: true };
        journal.note(Change::Began(name));
        journal
    }

    pub(super) fn report(&self) -> &Report {
        &self.draft.report
    }

    pub(super) fn note(&mut self, change: Change) {
        self.draft.apply(&change, self.context.now());
        self.weight += change.weight();
        self.unwritten.push(change);
        if self.weight >= ENTRY_WEIGHT {
            self.flush();
        }
    }

    pub(super) fn note_result(&mut self, place: usize, result: Option<&Payload>) {
        let Some(result) = result else { return self.note(Change::TimedOut(place)) };
        let mut text = result.text().unwrap_or("null");
        while text.len() > ENTRY_WEIGHT {
            let (part, rest) = text.split_at(text.ceil_char_boundary(ENTRY_WEIGHT));
            self.note(Change::Part(part.to_owned()));
            text = rest;
        }
        self.note(Change::Finished(place, text.to_owned()));
    }

    /// Writes what has been noted. Call it before every `await`.
    pub(super) fn flush(&mut self) {
        if self.unwritten.is_empty() {
            return;
        }
        let entry = Entry { outlast_graph: self.graph, changes: mem::take(&mut self.unwritten) };
        self.weight = 0;
        let recorded = self.context.side_effect(|| entry.clone());
        // Tasks often share an activity, so replay alone would let a changed graph hand one task another's
        // result. A panic is how code stalls its instance.
        assert!(
            recorded.is_ok_and(|recorded| recorded.declared().eq(entry.declared())),
            "the graph {:?} has other tasks or dependencies than its history has",
            self.draft.report.name,
        );
    }

    pub(super) fn into_outcome(mut self) -> Outcome {
        self.is_open = false;
        Outcome::new(self.graph, mem::take(&mut self.draft.report))
    }
}

/// The code may drop a running graph, as when it loses a race. When the worker drops the code, nothing is recorded.
impl Drop for Journal {
    fn drop(&mut self) {
        if self.is_open && !std::thread::panicking() {
            let changes = vec![Change::Ended(GraphState::Abandoned, None)];
            let _ = self.context.side_effect(|| Entry { outlast_graph: self.graph, changes });
        }
    }
}

impl Report {
    /// The report of each graph in the history of one execution, in the order that they started. It fails if a
    /// graph was recorded by a newer release.
    pub fn from_history(history: &[HistoryEvent]) -> Result<Vec<Self>, Invalid> {
        const WHAT: &str = "the record of a graph";
        let (mut entries, mut clock, mut closed_at) = (Vec::new(), Timestamp::EPOCH, None);
        for (number, event) in (0_u64..).zip(history) {
            match event {
                HistoryEvent::TurnStarted { at } => clock = *at,
                HistoryEvent::SideEffect { value }
                    if value.text().is_some_and(|text| text.starts_with(OPENING)) =>
                {
                    entries.push((number, clock, value));
                }
                HistoryEvent::Rewound { undone, .. } => {
                    entries
                        .truncate(entries.partition_point(|(own, ..)| *own < number.saturating_sub(*undone)));
                    closed_at = None;
                }
                HistoryEvent::Terminated { at, .. } | HistoryEvent::Aborted { at, .. } => {
                    closed_at = Some(*at)
                }
                _ => {}
            }
        }

        let (mut drafts, mut places) = (Vec::<Draft>::new(), HashMap::new());
        let damaged = || Invalid::malformed(WHAT, "names a task that the graph does not have");
        for (_, at, value) in entries {
            let entry: Entry = value.decode_as(WHAT)?;
            let place = *places.entry(entry.outlast_graph).or_insert_with(|| {
                drafts.push(Draft::default());
                drafts.len() - 1
            });
            entry
                .changes
                .iter()
                .try_for_each(|change| drafts[place].apply(change, at))
                .ok_or_else(damaged)?;
        }
        let finish = |Draft { mut report, .. }| {
            // These endings run no code, so the graph could not record them.
            if report.state == GraphState::Running && closed_at.is_some() {
                (report.state, report.ended_at) = (GraphState::Abandoned, closed_at);
            }
            let is_whole =
                report.tasks.iter().flat_map(|task| &task.needs).all(|&need| need < report.tasks.len());
            is_whole.then_some(report).ok_or_else(damaged)
        };
        drafts.into_iter().map(finish).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(changes: &str) -> Result<Vec<Report>, Invalid> {
        let text = format!(r#"{{"outlast_graph":"{}","changes":[{{"began":"g"}},{changes}]}}"#, Uuid::nil());
        let foreign = HistoryEvent::SideEffect { value: Payload::from_text(r#"{"changes":1}"#) };
        Report::from_history(&[foreign, HistoryEvent::SideEffect { value: Payload::from_text(&text) }])
    }

    #[test]
    fn the_stored_format_stays_readable() {
        let changes = r#"{"declared":{"name":"a","description":"A","target":{"activity":"x"},"needs":[]}},
            {"declared":{"name":"b","target":{"event":"y"},"needs":[0]}},
            {"declared":{"name":"c","target":{"orchestration":"z"},"needs":[1]}},
            {"started":0},{"part":"[1,"},{"finished":[0,"2]"]},{"started":1},
            {"aborted":[1,{"kind":"K","message":"m","causes":["c"],"permanent":true}]},
            {"skipped":2},{"ended":["aborted",1]}"#;
        let [report] = &read(changes).unwrap()[..] else { panic!("there is one graph") };
        assert_eq!(report.tasks[0].output::<Vec<u8>>().unwrap(), [1, 2]);
        assert_eq!(report.failure().unwrap().to_string(), r#"m: c: in task "b" of graph "g""#);
        assert_eq!((report.state, report.tasks[2].state), (GraphState::Aborted, TaskState::Skipped));
    }

    #[test]
    fn a_record_that_makes_no_sense_is_an_error() {
        let stray = r#"{"declared":{"name":"a","target":{"activity":"x"},"needs":[1]}}"#;
        for changes in [r#"{"started":0}"#, r#"{"ended":["aborted",0]}"#, r#"{"paused":0}"#, stray] {
            assert!(read(changes).unwrap_err().to_string().starts_with("the record of a graph"), "{changes}");
        }
    }
}
