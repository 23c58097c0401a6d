//! Talks to the host's entities. It has no action for that, so requests and replies are events that hold its JSON.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};

use outlast_core::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Timestamp, Uuid,
    engine::{
        entity::{Outcome, entity_id, entity_parts},
        guest::Action,
        hosted::News,
    },
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    actions::{LONGEST_WAIT, UNNUMBERED, send},
    history::hosts_execution,
};
use crate::wire::{
    payload,
    proto::{self, OrchestratorAction, history_event, operation_action, operation_result},
    request_id, text, to_failure, to_time,
};

const OPERATION: &str = "op";
const RELEASE: &str = "release";

/// What one execution has sent to entities.
pub(super) struct Post {
    instance: InstanceId,
    execution: ExecutionId,
    /// The host's own id for that, to which it sends replies.
    reply_to: Option<String>,
    /// The host puts one sender's requests in order by these times.
    last_sent: HashMap<InstanceId, Timestamp>,
    /// The host knows a holder only by its instance, so only the first of these has been asked for.
    locks: VecDeque<Lock>,
    /// The locks that the host's history has asked for and not released.
    recorded: BTreeMap<String, Vec<InstanceId>>,
}

struct Lock {
    step: u32,
    entities: Vec<InstanceId>,
    is_granted: bool,
    is_wanted: bool,
}

/// As much of a request or a release as tells which locks are open.
#[derive(Deserialize)]
struct Message {
    id: String,
    lockset: Option<Vec<Member>>,
}

#[derive(Deserialize)]
pub(super) struct Member {
    pub(super) name: String,
    pub(super) key: String,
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
    pub(super) fn new(
        instance: InstanceId,
        execution: ExecutionId,
        request: &proto::OrchestratorRequest,
    ) -> Self {
        let mut recorded = BTreeMap::new();
        for event in &request.past_events {
            let Some(history_event::Kind::EventSent(sent)) = &event.kind else { continue };
            match (sent.name.as_str(), serde_json::from_str(sent.input.as_deref().unwrap_or_default())) {
                (OPERATION, Ok(Message { id, lockset: Some(set) })) => {
                    recorded
                        .insert(id, set.iter().filter_map(|it| entity_id(&it.name, &it.key).ok()).collect());
                }
                (RELEASE, Ok(Message { id, .. })) => drop(recorded.remove(&id)),
                _ => {}
            }
        }
        let reply_to = hosts_execution(request);
        Self { instance, execution, reply_to, last_sent: HashMap::new(), locks: VecDeque::new(), recorded }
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
                self.locks.push_back(Lock { step, entities, is_granted: false, is_wanted: true });
                if self.locks.len() == 1 { self.ask(now).into_iter().collect() } else { Vec::new() }
            }
            // The code has one lock at a time, so this is the last.
            HistoryEvent::LockReleased { .. } if self.locks.len() > 1 => {
                self.locks.pop_back();
                Vec::new()
            }
            HistoryEvent::LockReleased { .. } => {
                self.locks.iter_mut().for_each(|lock| lock.is_wanted = false);
                self.release_if_due(now)
            }
            _ => Vec::new(),
        }
    }

    /// A release that overtook its request would be lost, so that of a withdrawn lock waits for the grant.
    pub(super) fn answered(&mut self, now: Timestamp, step: u32) -> Vec<OrchestratorAction> {
        self.locks.iter_mut().filter(|lock| lock.step == step).for_each(|lock| lock.is_granted = true);
        self.release_if_due(now)
    }

    /// For an end that the code has come to.
    pub(super) fn release_own(&self) -> Vec<OrchestratorAction> {
        let releases = |lock: &Lock| self.releases(&request_id(self.execution, lock.step), &lock.entities);
        self.locks.front().map(releases).unwrap_or_default()
    }

    /// For any other end, where the code may not even replay.
    pub(super) fn release_recorded(&self) -> Vec<OrchestratorAction> {
        self.recorded.iter().flat_map(|(id, entities)| self.releases(id, entities)).collect()
    }

    fn release_if_due(&mut self, now: Timestamp) -> Vec<OrchestratorAction> {
        if !self.locks.front().is_some_and(|lock| lock.is_granted && !lock.is_wanted) {
            return Vec::new();
        }
        let releases = self.release_own();
        self.locks.pop_front();
        releases.into_iter().chain(self.ask(now)).collect()
    }

    fn releases(&self, id: &str, entities: &[InstanceId]) -> Vec<OrchestratorAction> {
        let release = json!({ "parent": self.instance.as_str(), "id": id }).to_string();
        entities
            .iter()
            .map(|entity| send(UNNUMBERED, entity, RELEASE.to_owned(), Some(release.clone())))
            .collect()
    }

    fn ask(&mut self, now: Timestamp) -> Option<OrchestratorAction> {
        let lock = self.locks.front()?;
        let set = lock.entities.iter().filter_map(|id| entity_parts(id));
        let set: Vec<_> = set.map(|(name, key)| json!({ "name": name, "key": key })).collect();
        let (step, first) = (lock.step, lock.entities.first()?.clone());
        Some(self.request(now, step, &first, json!({ "lockset": set }), None))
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
        body["parentExecution"] = json!(self.reply_to);
        let name = if let Some(due) = due {
            body["due"] = json!(due);
            format!("{OPERATION}@{}", due.min(now + LONGEST_WAIT))
        } else {
            let before = self.last_sent.get(entity).copied();
            let at = before.map_or(now, |before| now.max(before + Duration::from_micros(1)));
            self.last_sent.insert(entity.clone(), at);
            body["Timestamp"] = json!(at);
            if let Some(before) = before {
                body["Predecessor"] = json!(before);
            }
            OPERATION.to_owned()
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
