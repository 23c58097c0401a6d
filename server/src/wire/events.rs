//! A history's events, in the dialect of whoever reads them.

use outlast_core::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Parent, Payload, Terms, Timestamp,
    engine::{
        guest::{Imprint, Purpose, Script, TaskTicket, Trace},
        route::DEFAULT_QUEUE,
    },
};
use prost::Message;

use super::{
    Dialect,
    proto::{self, OrchestrationStatus, history_event::Kind, timer_created_event::Origin},
    text, to_failure, to_time, to_trace,
};

/// The id of an event that records no action.
pub(crate) const NO_ACTION: i32 = -1;

/// An execution, and who reads it.
pub(crate) struct Scene<'a> {
    pub(crate) dialect: Dialect,
    pub(crate) id: &'a InstanceId,
    pub(crate) execution: ExecutionId,
    pub(crate) script: &'a Script,
    /// A worker would suspend by itself, and get it wrong, so only clients are shown suspensions.
    pub(crate) shows_suspensions: bool,
}

impl Scene<'_> {
    /// `events` are part of the script, from the start of a turn.
    pub(crate) fn encode(&self, events: &[HistoryEvent]) -> Vec<proto::HistoryEvent> {
        let (mut encoded, mut clock, mut turn) = (Vec::<proto::HistoryEvent>::new(), Timestamp::EPOCH, 0);
        for event in events {
            let at = match *event {
                HistoryEvent::TurnStarted { at, .. } => {
                    (clock, turn) = (at, encoded.len());
                    at
                }
                HistoryEvent::Started { at, .. }
                | HistoryEvent::Suspended { at, .. }
                | HistoryEvent::Resumed { at, .. }
                | HistoryEvent::Terminated { at, .. }
                | HistoryEvent::Aborted { at, .. } => {
                    clock = clock.max(at);
                    at
                }
                _ => clock,
            };
            let stamp = |kind| proto::HistoryEvent {
                event_id: event.action_id().unwrap_or(NO_ACTION),
                timestamp: to_time(at),
                kind: Some(kind),
                router_or_rewound: self.router(event),
            };
            match (event, encoded.get_mut(turn).and_then(|first| first.kind.as_mut())) {
                (HistoryEvent::GuestRan { remarks, .. }, Some(Kind::OrchestratorStarted(started))) => {
                    let version = proto::WorkflowVersion {
                        patches: remarks.patches.clone(),
                        name: remarks.code.clone(),
                    };
                    started.version = Some(version).filter(|version| *version != Default::default());
                }
                (HistoryEvent::Terminated { output, .. }, _) => {
                    encoded
                        .push(stamp(Kind::ExecutionTerminated(proto::ReasonEvent { input: text(output) })));
                }
                _ => {}
            }
            encoded.extend(self.kind(event).map(stamp));
        }
        encoded
    }

    /// Dapr's workers learn their app id from the start.
    fn router(&self, event: &HistoryEvent) -> Option<Vec<u8>> {
        let HistoryEvent::Started { terms, .. } = event else { return None };
        let router = proto::TaskRouter { source_app_id: terms.queue().to_owned(), ..Default::default() };
        (self.dialect == Dialect::Dapr && terms.queue() != DEFAULT_QUEUE).then(|| router.encode_to_vec())
    }

    fn kind(&self, event: &HistoryEvent) -> Option<Kind> {
        let blank = Imprint::default();
        let (imprint, is_dapr) = (event.imprint().unwrap_or(&blank), self.dialect == Dialect::Dapr);
        Some(match event {
            HistoryEvent::TurnStarted { .. } => Kind::OrchestratorStarted(Default::default()),
            HistoryEvent::Started { name, version, input, parent, terms, tags, .. } => {
                Kind::ExecutionStarted(proto::ExecutionStartedEvent {
                    name: name.clone(),
                    version: version.clone(),
                    input: text(input),
                    orchestration_instance: instance(self.id, self.execution),
                    parent_instance: parent.as_ref().and_then(parent_info),
                    scheduled_start_timestamp: None,
                    parent_trace_context: to_trace(Trace::of(terms.headers())),
                    tags: tags.clone(),
                })
            }
            HistoryEvent::ActivityScheduled { name, input, .. } => {
                Kind::TaskScheduled(proto::TaskScheduledEvent {
                    name: name.clone(),
                    version: imprint.version.clone(),
                    input: text(input),
                    parent_trace_context: to_trace(imprint.trace.clone()),
                    tags_or_execution_id: tags_or_execution_id(self.dialect, imprint),
                })
            }
            HistoryEvent::ChildScheduled { instance, .. } if imprint.is_detached => {
                Kind::DetachedWorkflowInstanceCreated(proto::DetachedCreatedEvent {
                    instance_id: instance.to_string(),
                })
            }
            HistoryEvent::ChildScheduled { instance, name, input, version, tags, .. } => {
                Kind::SubOrchestrationInstanceCreated(proto::ChildCreatedEvent {
                    instance_id: instance.to_string(),
                    name: name.clone(),
                    version: version.clone(),
                    input: text(input),
                    parent_trace_context: to_trace(imprint.trace.clone()),
                    tags: if is_dapr { Default::default() } else { tags.clone() },
                })
            }
            HistoryEvent::ActivityCompleted { step, output, .. } => {
                Kind::TaskCompleted(self.completed(*step, output)?)
            }
            HistoryEvent::ActivityFailed { step, failure, .. } => {
                Kind::TaskFailed(self.failed(*step, failure)?)
            }
            HistoryEvent::ChildCompleted { step, output, .. } => {
                Kind::SubOrchestrationInstanceCompleted(self.completed(*step, output)?)
            }
            HistoryEvent::ChildFailed { step, failure, .. } => {
                Kind::SubOrchestrationInstanceFailed(self.failed(*step, failure)?)
            }
            HistoryEvent::TimerCreated { fire_at, .. } => Kind::TimerCreated(proto::TimerCreatedEvent {
                fire_at: to_time(*fire_at),
                name: imprint.label.clone(),
                origin: imprint.purpose.clone().map(origin),
            }),
            HistoryEvent::TimerFired { step, .. } => {
                let created @ HistoryEvent::TimerCreated { fire_at, .. } = self.script.step(*step)? else {
                    return None;
                };
                Kind::TimerFired(proto::TimerFiredEvent {
                    fire_at: to_time(*fire_at),
                    timer_id: created.action_id()?,
                })
            }
            HistoryEvent::EventRaised { name, data, .. } => {
                Kind::EventRaised(proto::EventRaisedEvent { name: name.clone(), input: text(data) })
            }
            HistoryEvent::EventSent { instance, name, data, .. } => Kind::EventSent(proto::EventSentEvent {
                instance_id: imprint.label.clone().unwrap_or_else(|| instance.to_string()),
                name: name.clone(),
                input: text(data),
            }),
            HistoryEvent::Suspended { .. } if self.shows_suspensions => {
                Kind::ExecutionSuspended(Default::default())
            }
            HistoryEvent::Resumed { .. } if self.shows_suspensions => {
                Kind::ExecutionResumed(Default::default())
            }
            HistoryEvent::Completed { output, .. } => ended(OrchestrationStatus::Completed, Ok(output)),
            HistoryEvent::Terminated { output, .. } => ended(OrchestrationStatus::Terminated, Ok(output)),
            HistoryEvent::ContinuedAsNew { input, .. } => {
                ended(OrchestrationStatus::ContinuedAsNew, Ok(input))
            }
            HistoryEvent::Failed { failure, .. } | HistoryEvent::Aborted { failure, .. } => {
                ended(OrchestrationStatus::Failed, Err(failure))
            }
            other => return self.entity_event(other).filter(|_| !is_dapr),
        })
    }

    fn completed(&self, step: u32, output: &Payload) -> Option<proto::TaskCompletedEvent> {
        let (task_scheduled_id, task_execution_id) = self.ids(step)?;
        Some(proto::TaskCompletedEvent { task_scheduled_id, result: text(output), task_execution_id })
    }

    fn failed(&self, step: u32, failure: &Failure) -> Option<proto::TaskFailedEvent> {
        let (task_scheduled_id, task_execution_id) = self.ids(step)?;
        Some(proto::TaskFailedEvent {
            task_scheduled_id,
            failure_details: to_failure(failure),
            task_execution_id,
        })
    }

    /// The ids by which an outcome points back at its action.
    fn ids(&self, step: u32) -> Option<(i32, String)> {
        let action = self.script.step(step)?;
        Some((
            action.action_id()?,
            action.imprint().and_then(|imprint| imprint.label.clone()).unwrap_or_default(),
        ))
    }
}

/// `call` is an `ActivityScheduled` event.
pub(crate) fn activity_request(
    dialect: Dialect,
    ticket: &TaskTicket,
    call: &HistoryEvent,
    terms: &Terms,
) -> Option<proto::ActivityRequest> {
    let HistoryEvent::ActivityScheduled { name, input, .. } = call else { return None };
    // Rust's retries are steps of their own, and Dapr's activities expect an id that stays the same.
    let label = call.idempotency_key(ticket.execution).map(|key| key.replace('-', ":"));
    let imprint = call.imprint().cloned().unwrap_or(Imprint { label, ..Imprint::default() });
    Some(proto::ActivityRequest {
        name: name.clone(),
        input: text(input),
        orchestration_instance: instance(&ticket.instance, ticket.execution),
        task_id: call.action_id()?,
        tags_or_execution_id: tags_or_execution_id(dialect, &imprint),
        parent_trace_context: to_trace(imprint.trace.or_else(|| Trace::of(terms.headers()))),
        version: imprint.version,
    })
}

fn tags_or_execution_id(dialect: Dialect, imprint: &Imprint) -> Vec<Vec<u8>> {
    match dialect {
        Dialect::Dapr => imprint.label.iter().map(|label| label.as_bytes().to_vec()).collect(),
        Dialect::Microsoft => imprint
            .tags
            .clone()
            .into_iter()
            .map(|(key, value)| proto::Tag { key, value }.encode_to_vec())
            .collect(),
    }
}

fn instance(id: &InstanceId, execution: ExecutionId) -> Option<proto::OrchestrationInstance> {
    Some(proto::OrchestrationInstance {
        instance_id: id.to_string(),
        execution_id: Some(execution.to_string()),
    })
}

fn parent_info(parent: &Parent) -> Option<proto::ParentInstanceInfo> {
    (!parent.instance.is_of_schedule()).then(|| proto::ParentInstanceInfo {
        task_scheduled_id: parent.step.cast_signed(),
        orchestration_instance: instance(&parent.instance, parent.execution),
    })
}

fn origin(purpose: Purpose) -> Origin {
    match purpose {
        Purpose::Sleep => Origin::CreateTimer(Default::default()),
        Purpose::Event(subject) => Origin::ExternalEvent(proto::TimerOrigin { subject }),
        Purpose::ActivityRetry(subject) => Origin::ActivityRetry(proto::TimerOrigin { subject }),
        Purpose::ChildRetry(subject) => Origin::ChildWorkflowRetry(proto::TimerOrigin { subject }),
    }
}

fn ended(status: OrchestrationStatus, outcome: Result<&Payload, &Failure>) -> Kind {
    Kind::ExecutionCompleted(proto::ExecutionCompletedEvent {
        orchestration_status: status.into(),
        result: outcome.ok().and_then(text),
        failure_details: outcome.err().and_then(to_failure),
    })
}
