//! Talks to the host's entities. It has no action for that, so requests and replies are events that hold its JSON.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use outlast_core::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Timestamp, Uuid,
    engine::{
        entity::{Outcome, entity_parts},
        guest::Action,
        hosted::News,
    },
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::actions::{LONGEST_WAIT, UNNUMBERED, send};
use crate::wire::{
    payload,
    proto::{self, OrchestratorAction, operation_action, operation_result},
    request_id, text, to_failure, to_time,
};

/// What one execution has sent to entities.
pub(super) struct Post {
    instance: InstanceId,
    execution: ExecutionId,
    /// The host puts one sender's requests in order by these times.
    last_sent: HashMap<InstanceId, Timestamp>,
    locks: BTreeMap<u32, Lock>,
}

struct Lock {
    entities: Vec<InstanceId>,
    is_granted: bool,
    is_wanted: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Reply {
    result: Option<String>,
    exception_type: Option<String>,
    failure_details: Option<Details>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Details {
    error_type: String,
    error_message: String,
}

impl Post {
    pub(super) fn new(instance: InstanceId, execution: ExecutionId) -> Self {
        Self { instance, execution, last_sent: HashMap::new(), locks: BTreeMap::new() }
    }

    /// The actions for `event`, if it concerns entities.
    pub(super) fn send(&mut self, now: Timestamp, event: HistoryEvent) -> Vec<OrchestratorAction> {
        let is_signal = matches!(event, HistoryEvent::EntitySignalled { .. });
        match event {
            HistoryEvent::EntitySignalled { step, entity, operation, input, at, .. }
            | HistoryEvent::EntityCalled { step, entity, operation, input, at, .. } => {
                let request = json!({ "op": operation, "signal": is_signal, "input": input.text() });
                vec![self.request(now, step, &entity, request, at)]
            }
            HistoryEvent::LockRequested { step, entities, .. } => {
                let set = entities.iter().filter_map(|id| entity_parts(id));
                let set: Vec<_> = set.map(|(name, key)| json!({ "name": name, "key": key })).collect();
                let request = entities
                    .first()
                    .map(|first| self.request(now, step, first, json!({ "lockset": set }), None));
                self.locks.insert(step, Lock { entities, is_granted: false, is_wanted: true });
                request.into_iter().collect()
            }
            HistoryEvent::LockReleased { lock, .. } => {
                self.locks.entry(lock).and_modify(|lock| lock.is_wanted = false);
                self.release_if_due(lock)
            }
            _ => Vec::new(),
        }
    }

    /// A release that overtook its request would be lost, so that of a withdrawn lock waits for the grant.
    pub(super) fn answered(&mut self, step: u32) -> Vec<OrchestratorAction> {
        self.locks.entry(step).and_modify(|lock| lock.is_granted = true);
        self.release_if_due(step)
    }

    pub(super) fn release_all(&mut self) -> Vec<OrchestratorAction> {
        std::mem::take(&mut self.locks)
            .into_iter()
            .flat_map(|(step, lock)| self.releases(step, &lock))
            .collect()
    }

    fn release_if_due(&mut self, step: u32) -> Vec<OrchestratorAction> {
        let is_due = self.locks.get(&step).is_some_and(|lock| lock.is_granted && !lock.is_wanted);
        let due = is_due.then(|| self.locks.remove(&step)).flatten();
        due.map(|lock| self.releases(step, &lock)).unwrap_or_default()
    }

    fn releases(&self, step: u32, lock: &Lock) -> Vec<OrchestratorAction> {
        let release = json!({ "parent": self.instance.as_str(), "id": request_id(self.execution, step) });
        lock.entities
            .iter()
            .map(|entity| send(UNNUMBERED, entity, "release".to_owned(), Some(release.to_string())))
            .collect()
    }

    fn request(
        &mut self,
        now: Timestamp,
        step: u32,
        entity: &InstanceId,
        mut body: Value,
        due: Option<Timestamp>,
    ) -> OrchestratorAction {
        body["id"] = request_id(self.execution, step).into();
        body["parent"] = self.instance.as_str().into();
        body["parentExecution"] = self.execution.to_string().into();
        let name = if let Some(due) = due {
            body["due"] = json!(due);
            format!("op@{}", due.min(now + LONGEST_WAIT))
        } else {
            let before = self.last_sent.get(entity).copied();
            let at = before.map_or(now, |before| now.max(before + Duration::from_micros(1)));
            self.last_sent.insert(entity.clone(), at);
            body["Timestamp"] = json!(at);
            if let Some(before) = before {
                body["Predecessor"] = json!(before);
            }
            "op".to_owned()
        };
        send(step.cast_signed(), entity, name, Some(body.to_string()))
    }
}

/// A reply is an event that has the id of its request for a name.
pub(super) fn news(execution: ExecutionId, raised: proto::EventRaisedEvent) -> News {
    let step = Uuid::try_parse(&raised.name).ok().map(|id| id.as_u128() as u32);
    let Some(step) = step.filter(|&step| raised.name == request_id(execution, step)) else {
        return News::Event(raised.name, payload(raised.input));
    };
    let outcome = match payload(raised.input).decode_as("the entity's reply") {
        Ok(Reply { failure_details: Some(details), .. }) => {
            Err(Failure::new(details.error_type, details.error_message))
        }
        Ok(Reply { exception_type: Some(message), .. }) => Err(Failure::new("Error", message)),
        Ok(Reply { result, .. }) => Ok(payload(result)),
        Err(invalid) => Err(invalid.into()),
    };
    News::Outcome(step, outcome)
}

pub(super) fn batch_result(outcome: Outcome) -> proto::EntityBatchResult {
    let results = outcome.results.into_iter().map(|result| proto::OperationResult {
        kind: Some(match result {
            Ok(output) => {
                operation_result::Kind::Success(proto::OperationResultSuccess { result: text(&output) })
            }
            Err(failure) => operation_result::Kind::Failure(proto::OperationResultFailure {
                failure_details: to_failure(&failure),
            }),
        }),
    });
    let actions = outcome.actions.into_iter().filter_map(|action| match action {
        Action::Signal { entity, operation, input, at } => {
            Some(operation_action::Kind::SendSignal(proto::SendSignalAction {
                instance_id: entity,
                name: operation,
                input: text(&input),
                scheduled_time: at.and_then(to_time),
                parent_trace_context: None,
            }))
        }
        Action::Child { options, input } => {
            Some(operation_action::Kind::StartNewOrchestration(proto::StartNewOrchestrationAction {
                instance_id: options.id.unwrap_or_default(),
                name: options.name.into_owned(),
                version: options.version.map(String::from),
                input: text(&input),
                scheduled_time: options.start_at.and_then(to_time),
                parent_trace_context: None,
            }))
        }
        _ => None,
    });
    proto::EntityBatchResult {
        results: results.collect(),
        actions: (0..)
            .zip(actions)
            .map(|(id, kind)| proto::OperationAction { id, kind: Some(kind) })
            .collect(),
        entity_state: text(&outcome.state),
        ..Default::default()
    }
}
