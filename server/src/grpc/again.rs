//! Running an instance again: rewind, restart and rerun.

use outlast_client::IfExists;
use outlast_core::{
    HistoryEvent, InstanceId, Invalid,
    engine::{NewInstance, guest::Script},
    limits::PAYLOAD_BYTES,
};
use tonic::Status;

use super::{
    Call, DESTROY,
    status::{Refusal, no_such_instance},
};
use crate::{
    Permission,
    wire::{payload, present, proto},
};

/// The engine rewinds by itself, so this works for every SDK, and with no worker connected.
pub(super) async fn rewind(call: Call, request: proto::InstanceRequest) -> Result<(), Refusal> {
    Ok(call.hub.client.rewind(request.instance_id).await?)
}

pub(super) async fn restart(
    call: Call,
    request: proto::RestartInstanceRequest,
) -> Result<proto::InstanceIdResponse, Refusal> {
    if !request.restart_with_new_instance_id {
        call.caller.require_all(DESTROY)?;
    }
    let (client, id) = (&call.hub.client, request.instance_id);
    let new_id = if request.restart_with_new_instance_id { client.new_id().to_string() } else { id.clone() };
    Ok(proto::InstanceIdResponse { instance_id: client.restart(id).id(new_id).await?.to_string() })
}

pub(super) async fn rerun(
    call: Call,
    request: proto::RerunRequest,
) -> Result<proto::InstanceIdResponse, Refusal> {
    // The orchestration has no say in what a step is then given.
    if request.overwrite_input {
        call.caller.require_all(&[Permission::Steer])?;
    }
    let (client, source) = (&call.hub.client, &request.source_instance_id);
    let id = present(request.new_instance_id).map_or_else(|| Ok(client.new_id()), InstanceId::startable)?;
    let original = client.get(source).await?.ok_or_else(|| no_such_instance(source))?;
    if !original.status.is_ended() || original.parent.is_some() {
        let problem = "cannot be rerun: only one that has ended, and is no child, can";
        return Err(Invalid::malformed(format!("the instance {source:?}"), problem).into());
    }
    let mut history = client.history(source).execution(original.execution.number()).await?;
    let is_meant = |event: &&HistoryEvent| event.action_id() == Some(request.event_id.cast_signed());
    let step = Script::new(history.clone()).events().iter().find(is_meant).and_then(HistoryEvent::new_step);
    let missing =
        || Status::not_found(format!("{source:?} has no step with the event id {}", request.event_id));
    let step = step.ok_or_else(missing)?;

    let new_input = request.overwrite_input.then(|| payload(request.input));
    new_input.iter().try_for_each(|input| input.check("the new input", PAYLOAD_BYTES))?;
    let child_id = present(request.new_child_workflow_instance_id).map(InstanceId::startable).transpose()?;
    for event in &mut history {
        let is_chosen = event.new_step() == Some(step);
        if let HistoryEvent::ChildScheduled { instance, .. } = event {
            // The original's children keep their ids, which SDKs make from the parent's.
            let rest = instance.strip_prefix(source.as_str()).filter(|rest| rest.starts_with(':'));
            let own = rest.map(|rest| InstanceId::new(format!("{id}{rest}"))).transpose()?;
            *instance = child_id.clone().filter(|_| is_chosen).or(own).unwrap_or_else(|| instance.clone());
        }
        match (event, new_input.clone().filter(|_| is_chosen)) {
            (
                HistoryEvent::ActivityScheduled { input, .. } | HistoryEvent::ChildScheduled { input, .. },
                Some(new),
            ) => {
                *input = new;
            }
            (_, Some(_)) => {
                return Err(Invalid::malformed("the event to rerun from", "takes no input").into());
            }
            (_, None) => {}
        }
    }
    let new = NewInstance::rerun(id.clone(), (original.id.clone(), original.execution), history, step)?;
    client.clone().create::<()>(id.clone(), new, IfExists::Refuse).await?;
    Ok(proto::InstanceIdResponse { instance_id: id.to_string() })
}
