//! What workers send back: answers, outcomes, refusals and heartbeats.

use outlast_core::{
    InstanceId, Invalid,
    engine::guest::{Answer, TaskTicket, Ticket},
    limits::PROGRESS_BYTES,
};

use super::{
    Call,
    call::{Replies, one},
    status::Refusal,
};
use crate::{
    Dialect,
    wire::{dapr_answer, entity_outcome, from_failure, microsoft_answer, payload, proto, text},
};

/// The way to a response's unread events: the numbers of its actions, and of the one that completes.
const CARRIED_OVER: &[u32] = &[2, 6];

/// `known` is the dialect, if the method shows it.
pub(super) async fn turn(call: Call, known: Option<Dialect>) -> Result<Replies, tonic::Status> {
    answer(&call, known).await?;
    Ok(one(&()))
}

async fn answer(call: &Call, known: Option<Dialect>) -> Result<(), Refusal> {
    call.check_width(CARRIED_OVER)?;
    let (host, header) = (&call.hub.host, call.decode::<proto::ResponseHeader>()?);
    let (dialect, ticket) = match read_token(&header.completion_token, &header.instance_id)? {
        Some((dialect, Ticket::Turn(ticket))) => (dialect, Some(ticket)),
        Some(_) => return Err(wrong_token("is not that of an orchestration's turn")),
        None => (Dialect::Microsoft, host.find_turn(&InstanceId::new(header.instance_id)?).await?),
    };
    let answer = match known.unwrap_or(dialect) {
        Dialect::Dapr => dapr_answer(call.decode()?)?,
        Dialect::Microsoft => Some(microsoft_answer(call.decode()?)?),
    };
    // One that fails this is passed on too, so that its instance stalls with the reason.
    let checked = answer.as_ref().map_or(Ok(()), Answer::check);
    if let Some(ticket) = ticket {
        host.answer(ticket, answer).await?;
    }
    Ok(checked?)
}

pub(super) async fn activity(call: Call, response: proto::ActivityResponse) -> Result<(), Refusal> {
    let Some(ticket) =
        task(&call, &response.completion_token, &response.instance_id, response.task_id).await?
    else {
        return Ok(());
    };
    let outcome =
        response.failure_details.map(from_failure).map_or_else(|| Ok(payload(response.result)), Err);
    Ok(call.hub.host.finish(ticket, outcome).await?)
}

pub(super) async fn batch(call: Call, result: proto::EntityBatchResult) -> Result<(), Refusal> {
    let Some((_, Ticket::Batch(ticket))) = read_token(&result.completion_token, "")? else {
        return Err(wrong_token("is not that of an entity's batch"));
    };
    Ok(call.hub.host.operated(ticket, entity_outcome(result, &call.queue()?)?).await?)
}

pub(super) async fn abandon(call: Call, request: proto::AbandonRequest) -> Result<(), Refusal> {
    let (_, ticket) = read_token(&request.completion_token, "")?.ok_or_else(|| wrong_token("is missing"))?;
    Ok(call.hub.host.decline(ticket).await?)
}

pub(super) async fn heartbeat(
    call: Call,
    request: proto::HeartbeatRequest,
) -> Result<proto::HeartbeatResponse, Refusal> {
    let progress = payload(request.progress);
    progress.check("the progress", PROGRESS_BYTES)?;
    let Some(ticket) = task(&call, &request.completion_token, &request.instance_id, request.task_id).await?
    else {
        return Ok(proto::HeartbeatResponse { stop: true, progress: None });
    };
    let pulse = call.hub.host.heartbeat(ticket, &progress).await?;
    Ok(proto::HeartbeatResponse { stop: pulse.stop, progress: text(&pulse.progress) })
}

async fn task(call: &Call, token: &str, instance: &str, id: i32) -> Result<Option<TaskTicket>, Refusal> {
    match read_token(token, instance)? {
        Some((_, Ticket::Task(ticket))) => Ok(Some(ticket)),
        Some(_) => Err(wrong_token("is not that of an activity")),
        None => Ok(call.hub.host.find_task(&InstanceId::new(instance)?, id).await?),
    }
}

/// Gives `None` for an empty token. `instance` is the one that the message names, if it names one.
pub(super) fn read_token(token: &str, instance: &str) -> Result<Option<(Dialect, Ticket)>, Refusal> {
    if token.is_empty() {
        return Ok(None);
    }
    let (dialect, ticket) =
        Dialect::read_token(token).ok_or_else(|| wrong_token("did not come from a sidecar"))?;
    if !instance.is_empty() && ticket.lease().instance != instance {
        return Err(wrong_token("is that of another instance"));
    }
    Ok(Some((dialect, ticket)))
}

pub(super) fn wrong_token(problem: &str) -> Refusal {
    Invalid::malformed("the completion token", problem).into()
}
