//! What the code does, as the host's actions.

use std::{collections::BTreeMap, fmt, time::Duration};

use outlast_core::{
    ExecutionId, Failure, HistoryEvent, InstanceId, ParentEnd, Payload, Result, Timestamp,
    engine::hosted::{News, Note, Summons},
};

use super::{
    envelope::{note_text, wrap},
    inputs::Request,
    mail::Post,
};
use crate::wire::{
    NO_ACTION,
    proto::{self, OrchestrationStatus, history_event, orchestrator_action::Kind},
    text, to_failure, to_time,
};

/// The name of the event that carries a [`Note`].
pub(super) const NOTE: &str = "outlast:note";
/// The id of an action that is no step of the code's.
pub(super) const UNNUMBERED: i32 = i32::MAX;
/// Azure Storage can hide a message for a week at most, so a longer wait is made of several.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(3 * 86_400);

/// As much of an action as must be the same in every replay.
#[derive(PartialEq)]
pub(super) struct Sent(i32, &'static str, String);

/// Turns an execution's events into actions. It must be shown every turn, in order.
pub(super) struct Actions {
    instance: InstanceId,
    execution: ExecutionId,
    at: Timestamp,
    /// When each timer is due that the host has been given only a part of.
    unfinished: BTreeMap<u32, Timestamp>,
    post: Post,
    list: Vec<proto::OrchestratorAction>,
}

impl Actions {
    pub(super) fn new(
        instance: InstanceId,
        execution: ExecutionId,
        request: &proto::OrchestratorRequest,
    ) -> Self {
        let post = Post::new(instance.clone(), execution, request);
        Self {
            instance,
            execution,
            at: Timestamp::EPOCH,
            unfinished: BTreeMap::new(),
            post,
            list: Vec::new(),
        }
    }

    /// Begins a turn, and takes out of its news what is not for the code.
    pub(super) fn begin_turn(&mut self, at: Timestamp, news: &mut Vec<News>) {
        self.at = self.at.max(at);
        let mut parts = Vec::new();
        news.retain(|news| {
            let News::Outcome(step, _) = news else { return true };
            self.list.extend(self.post.answered(self.at, *step));
            let is_part = self.unfinished.contains_key(step);
            parts.extend(is_part.then_some(*step));
            !is_part
        });
        for step in parts {
            if let Some(due) = self.unfinished.remove(&step) {
                self.timer(step, due);
            }
        }
    }

    pub(super) fn end_turn(&mut self) -> Vec<proto::OrchestratorAction> {
        std::mem::take(&mut self.list)
    }

    pub(super) fn note(&mut self, note: &Note) {
        self.list.push(send(UNNUMBERED, &self.instance, NOTE.to_owned(), Some(note_text(&note.to_bytes()))));
    }

    pub(super) fn add(&mut self, event: HistoryEvent) -> Result<()> {
        let id = event.action_id().unwrap_or(UNNUMBERED);
        let kind = match event {
            HistoryEvent::ActivityScheduled { ref name, .. } => {
                let name = name.clone();
                let input = wrap(Summons { execution: self.execution, event });
                Kind::ScheduleTask(proto::ScheduleTaskAction { name, input, ..Default::default() })
            }
            HistoryEvent::ChildScheduled { start_at: Some(_), .. } => {
                return Err(beyond("start a child later"));
            }
            HistoryEvent::ChildScheduled { terms, .. } if terms.timeout().is_some() => {
                return Err(beyond("give a child a timeout"));
            }
            // Every child is `CancelIfAbandoned` by default. What becomes of such a one is left to the host.
            HistoryEvent::ChildScheduled { terms, .. }
                if !matches!(terms.on_parent_end(), ParentEnd::RunOn | ParentEnd::CancelIfAbandoned) =>
            {
                return Err(beyond("end a child with its parent"));
            }
            HistoryEvent::CancelSent { .. } => return Err(beyond("cancel an instance")),
            HistoryEvent::ChildScheduled { instance, name, version, input, tags, .. } => {
                let (instance_id, input) = (instance.to_string(), text(&input));
                let child = proto::CreateSubOrchestrationAction {
                    instance_id,
                    name,
                    version,
                    input,
                    tags,
                    parent_trace_context: None,
                };
                Kind::CreateSubOrchestration(child)
            }
            other => {
                self.add_plain(id, other);
                return Ok(());
            }
        };
        self.list.push(proto::OrchestratorAction { id, kind: Some(kind) });
        Ok(())
    }

    fn add_plain(&mut self, id: i32, event: HistoryEvent) {
        match event {
            HistoryEvent::TimerCreated { step, fire_at, .. } => self.timer(step, fire_at),
            HistoryEvent::EventSent { instance, name, data, .. } => {
                self.list.push(send(id, &instance, name, text(&data)))
            }
            HistoryEvent::Completed { output, .. } => {
                self.end(ending(OrchestrationStatus::Completed, &output))
            }
            HistoryEvent::Failed { failure, .. } => self.end(failed(&failure)),
            HistoryEvent::ContinuedAsNew { input, unread, version, .. } => {
                let raised = unread.into_iter().map(|event| {
                    let raised = proto::EventRaisedEvent { input: text(&event.data), name: event.name };
                    let kind = Some(history_event::Kind::EventRaised(raised));
                    proto::HistoryEvent {
                        event_id: NO_ACTION,
                        timestamp: to_time(self.at),
                        kind,
                        router_or_rewound: None,
                    }
                });
                let next = ending(OrchestrationStatus::ContinuedAsNew, &input);
                self.end(proto::CompleteOrchestrationAction {
                    carryover_events: raised.collect(),
                    new_version: version,
                    ..next
                });
            }
            other => self.list.extend(self.post.send(self.at, other)),
        }
    }

    fn end(&mut self, ending: proto::CompleteOrchestrationAction) {
        self.list.extend(self.post.release_own().into_iter().chain([complete(ending)]));
    }

    /// Ends the execution in place of all that the code has done in this turn.
    pub(super) fn abort(&mut self, ending: proto::CompleteOrchestrationAction) {
        self.list = self.post.release_recorded().into_iter().chain([complete(ending)]).collect();
    }

    fn timer(&mut self, step: u32, due: Timestamp) {
        let fire_at = due.min(self.at + LONGEST_WAIT);
        self.unfinished.extend((fire_at < due).then_some((step, due)));
        let timer = proto::CreateTimerAction { fire_at: to_time(fire_at), ..Default::default() };
        self.list
            .push(proto::OrchestratorAction { id: step.cast_signed(), kind: Some(Kind::CreateTimer(timer)) });
    }
}

pub(super) fn ending(status: OrchestrationStatus, result: &Payload) -> proto::CompleteOrchestrationAction {
    proto::CompleteOrchestrationAction {
        orchestration_status: status.into(),
        result: text(result),
        ..Default::default()
    }
}

pub(super) fn failed(failure: &Failure) -> proto::CompleteOrchestrationAction {
    let failure_details = to_failure(failure);
    proto::CompleteOrchestrationAction {
        failure_details,
        ..ending(OrchestrationStatus::Failed, &Payload::default())
    }
}

pub(super) fn complete(ending: proto::CompleteOrchestrationAction) -> proto::OrchestratorAction {
    proto::OrchestratorAction { id: UNNUMBERED, kind: Some(Kind::CompleteOrchestration(ending)) }
}

pub(super) fn send(
    id: i32,
    to: &InstanceId,
    name: String,
    data: Option<String>,
) -> proto::OrchestratorAction {
    let instance = Some(proto::OrchestrationInstance { instance_id: to.to_string(), execution_id: None });
    proto::OrchestratorAction {
        id,
        kind: Some(Kind::SendEvent(proto::SendEventAction { instance, name, data })),
    }
}

fn beyond(wish: &str) -> Failure {
    Failure::new(Failure::INVALID, format!("the host of Azure Functions cannot {wish}"))
}

impl Sent {
    pub(super) fn taken(action: &proto::OrchestratorAction) -> Option<Self> {
        Some(match action.kind.as_ref()? {
            Kind::ScheduleTask(task) => Self::new(action.id, "activity", &task.name),
            Kind::CreateSubOrchestration(child) => Self::new(action.id, "sub-orchestration", &child.name),
            Kind::CreateTimer(_) => Self::new(action.id, "timer", ""),
            Kind::SendEvent(event) => Self::event(action.id, &event.name, event.data.as_deref()),
            _ => Self::new(action.id, "end", ""),
        })
    }

    pub(super) fn recorded(id: i32, event: &history_event::Kind) -> Option<Self> {
        use history_event::Kind;
        Some(match event {
            Kind::TaskScheduled(task) => Self::new(id, "activity", &task.name),
            Kind::SubOrchestrationInstanceCreated(child) => Self::new(id, "sub-orchestration", &child.name),
            Kind::TimerCreated(_) => Self::new(id, "timer", ""),
            Kind::EventSent(event) => Self::event(id, &event.name, event.input.as_deref()),
            _ => return None,
        })
    }

    /// A request to an entity goes by its operation. Its event's name may have a time, which may differ.
    fn event(id: i32, name: &str, data: Option<&str>) -> Self {
        match Request::of(name, data).and_then(|request| request.op) {
            Some(operation) => Self(id, "operation", operation),
            None => Self::new(id, "event", name),
        }
    }

    fn new(id: i32, kind: &'static str, name: &str) -> Self {
        Self(id, kind, name.to_lowercase())
    }
}

impl fmt::Display for Sent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(UNNUMBERED, kind, _) => write!(f, "an {kind}"),
            Self(id, kind, name) if name.is_empty() => write!(f, "a {kind} (step {id})"),
            Self(id, kind, name) => write!(f, "{kind} {name:?} (step {id})"),
        }
    }
}
