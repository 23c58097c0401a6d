//! What passes between orchestrations, entities and their workers. Only Microsoft's dialect has it.

use outlast_core::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Invalid, Uuid,
    engine::{
        entity::{Batch, Outcome, Request},
        guest::{Action, Imprint},
    },
};

use super::{
    NO_ACTION, Scene,
    actions::{child_action, options, unknown},
    from_failure, from_time, from_trace, payload,
    proto::{self, history_event::Kind, operation_action, operation_result, send_entity_message_action},
    text, to_failure, to_time,
};

/// The id of a step's request. Some SDKs take only a UUID.
pub(crate) fn request_id(execution: ExecutionId, step: u32) -> String {
    Uuid::from_u128(execution.numbered(step).bits()).to_string()
}

pub(super) fn entity_action(
    message: proto::SendEntityMessageAction,
    imprint: &mut Imprint,
) -> Option<Action> {
    use send_entity_message_action::Kind;
    let (label, action) = match message.kind? {
        Kind::EntityOperationSignaled(sent) => {
            let (entity, at) =
                (sent.target_instance_id.unwrap_or_default(), sent.scheduled_time.map(from_time));
            (
                sent.request_id,
                Action::Signal { entity, operation: sent.operation, input: payload(sent.input), at },
            )
        }
        Kind::EntityOperationCalled(sent) => {
            let (entity, at) =
                (sent.target_instance_id.unwrap_or_default(), sent.scheduled_time.map(from_time));
            (
                sent.request_id,
                Action::Call { entity, operation: sent.operation, input: payload(sent.input), at },
            )
        }
        Kind::EntityLockRequested(lock) => {
            (lock.critical_section_id, Action::Lock { entities: lock.lock_set })
        }
        Kind::EntityUnlockSent(unlock) => (
            unlock.critical_section_id,
            Action::Unlock { entity: unlock.target_instance_id.unwrap_or_default() },
        ),
    };
    imprint.label = Some(label);
    Some(action)
}

impl Scene<'_> {
    pub(super) fn entity_event(&self, event: &HistoryEvent) -> Option<Kind> {
        let label = |step: u32| {
            let own = self.script.step(step).and_then(|action| action.imprint()?.label.clone());
            own.unwrap_or_else(|| request_id(self.execution, step))
        };
        let target = |entity: &InstanceId| {
            event.imprint().and_then(|imprint| imprint.entity.clone()).or_else(|| Some(entity.to_string()))
        };
        let parent_instance_id = Some(self.id.to_string());
        Some(match event {
            HistoryEvent::EntitySignalled { step, entity, operation, input, at, .. } => {
                Kind::EntityOperationSignaled(proto::EntityOperationSignaledEvent {
                    request_id: label(*step),
                    operation: operation.clone(),
                    scheduled_time: at.and_then(to_time),
                    input: text(input),
                    target_instance_id: target(entity),
                })
            }
            HistoryEvent::EntityCalled { step, entity, operation, input, at, .. } => {
                Kind::EntityOperationCalled(proto::EntityOperationCalledEvent {
                    request_id: label(*step),
                    operation: operation.clone(),
                    scheduled_time: at.and_then(to_time),
                    input: text(input),
                    parent_instance_id,
                    parent_execution_id: Some(self.execution.to_string()),
                    target_instance_id: target(entity),
                })
            }
            HistoryEvent::OperationCompleted { step, output, .. } => {
                let (request_id, output) = (label(*step), text(output));
                Kind::EntityOperationCompleted(proto::EntityOperationCompletedEvent { request_id, output })
            }
            HistoryEvent::OperationFailed { step, failure, .. } => {
                let (request_id, failure_details) = (label(*step), to_failure(failure));
                Kind::EntityOperationFailed(proto::EntityOperationFailedEvent { request_id, failure_details })
            }
            HistoryEvent::LockRequested { step, entities, .. } => {
                Kind::EntityLockRequested(proto::EntityLockRequestedEvent {
                    critical_section_id: label(*step),
                    lock_set: entities.iter().map(InstanceId::to_string).collect(),
                    position: 0,
                    parent_instance_id,
                })
            }
            HistoryEvent::LockGranted { step, .. } => {
                Kind::EntityLockGranted(proto::EntityLockGrantedEvent { critical_section_id: label(*step) })
            }
            HistoryEvent::LockReleased { step, lock, entity, .. } => {
                Kind::EntityUnlockSent(proto::EntityUnlockSentEvent {
                    critical_section_id: label(if event.imprint().is_some() { *step } else { *lock }),
                    parent_instance_id,
                    target_instance_id: target(entity),
                })
            }
            _ => return None,
        })
    }
}

pub(crate) fn entity_request(batch: &Batch) -> proto::EntityRequest {
    let (id, at) = (&batch.ticket().instance, batch.ticket().at);
    // Results are matched by their order, so these ids only have to differ.
    let batch_id = ExecutionId::first(u128::from(at.as_millis().cast_unsigned()) << 32);
    let event = |(place, request): (u32, &Request)| {
        let (request_id, operation) = (request_id(batch_id, place), request.operation.clone());
        let (scheduled_time, input) = (request.at.and_then(to_time), text(&request.input));
        let kind = match request.caller() {
            Some(caller) => Kind::EntityOperationCalled(proto::EntityOperationCalledEvent {
                request_id,
                operation,
                scheduled_time,
                input,
                parent_instance_id: Some(caller.instance.to_string()),
                parent_execution_id: Some(caller.execution.to_string()),
                target_instance_id: None,
            }),
            None => Kind::EntityOperationSignaled(proto::EntityOperationSignaledEvent {
                request_id,
                operation,
                scheduled_time,
                input,
                target_instance_id: None,
            }),
        };
        proto::HistoryEvent {
            event_id: NO_ACTION,
            timestamp: to_time(at),
            kind: Some(kind),
            router_or_rewound: None,
        }
    };
    proto::EntityRequest {
        instance_id: id.to_string(),
        execution_id: batch_id.to_string(),
        entity_state: text(batch.state()),
        operation_requests: (0..).zip(batch.requests()).map(event).collect(),
    }
}

/// `None` if the worker could not run the batch at all. What it starts goes to `queue`.
pub(crate) fn entity_outcome(
    result: proto::EntityBatchResult,
    queue: &str,
) -> Result<Option<Outcome>, Invalid> {
    if result.failure_details.is_some() {
        return Ok(None);
    }
    let results = result.results.into_iter().map(|result| match result.kind {
        Some(operation_result::Kind::Success(success)) => Ok(Ok(payload(success.result))),
        Some(operation_result::Kind::Failure(failure)) => {
            Ok(Err::<_, Failure>(from_failure(failure.failure_details.unwrap_or_default())))
        }
        None => Err(Invalid::malformed("an operation's result", "is neither a success nor a failure")),
    });
    let actions =
        result.actions.into_iter().map(|action| match action.kind.ok_or_else(|| unknown(action.id))? {
            operation_action::Kind::SendSignal(signal) => Ok(Action::Signal {
                entity: signal.instance_id,
                operation: signal.name,
                input: payload(signal.input),
                at: signal.scheduled_time.map(from_time),
            }),
            operation_action::Kind::StartNewOrchestration(start) => {
                let mut options =
                    options(start.instance_id, start.name, start.version, Some(queue.to_owned()));
                options.start_at = start.scheduled_time.map(from_time);
                Ok(child_action(
                    options,
                    start.input,
                    Default::default(),
                    from_trace(start.parent_trace_context),
                ))
            }
        });
    Ok(Some(Outcome {
        results: results.collect::<Result<_, Invalid>>()?,
        state: payload(result.entity_state),
        actions: actions.collect::<Result<_, Invalid>>()?,
    }))
}
