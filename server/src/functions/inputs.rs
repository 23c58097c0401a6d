//! Reads from the host's history what each step was given.

use outlast_core::{
    InstanceId,
    engine::{Given, entity::entity_id},
};
use serde::Deserialize;

use super::mail::Member;
use crate::wire::{payload, proto::history_event::Kind};

/// As much of a request to an entity as the code has chosen.
#[derive(Deserialize)]
pub(super) struct Request {
    pub(super) op: Option<String>,
    input: Option<String>,
    lockset: Option<Vec<Member>>,
}

impl Request {
    /// Reads the event `name`, if it is a request. The name of a scheduled one has its time.
    pub(super) fn of(name: &str, data: Option<&str>) -> Option<Self> {
        (name == "op" || name.starts_with("op@")).then(|| serde_json::from_str(data?).ok())?
    }
}

/// The host keeps the input of an activity or a child only under its `storeInputsInOrchestrationHistory`.
pub(super) fn given(event: &Kind) -> Option<Given> {
    let to = |id: &str| Given { target: InstanceId::new(id).ok(), ..Given::default() };
    Some(match event {
        Kind::TaskScheduled(task) => Given {
            input: task.input.as_deref().and_then(super::envelope::wrapped_input),
            ..Given::default()
        },
        Kind::SubOrchestrationInstanceCreated(child) => {
            Given { input: child.input.clone().map(|text| payload(Some(text))), ..to(&child.instance_id) }
        }
        Kind::EventSent(sent) => match Request::of(&sent.name, sent.input.as_deref()) {
            Some(Request { input, lockset, .. }) if sent.instance_id.starts_with('@') => {
                let ids = |set: Vec<Member>| set.iter().map(|it| entity_id(&it.name, &it.key).ok()).collect();
                Given {
                    input: Some(payload(input)),
                    entities: lockset.and_then(ids),
                    ..to(&sent.instance_id)
                }
            }
            _ => Given { input: Some(payload(sent.input.clone())), ..to(&sent.instance_id) },
        },
        _ => return None,
    })
}
