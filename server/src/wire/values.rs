//! Times, payloads, failures and statuses, to the wire and from it.

use std::time::Duration;

use outlast_client::{Instance, Summary};
use outlast_core::{
    Failure, Payload, Status, Timestamp,
    engine::guest::{Frame, Trace, Unfit},
};
use prost::Message;

use super::proto::{
    OrchestrationState, OrchestrationStatus, StalledReason, TaskFailureDetails, TraceContext,
};

pub(crate) fn to_time(time: Timestamp) -> Option<prost_types::Timestamp> {
    let since = time.since(Timestamp::EPOCH);
    Some(prost_types::Timestamp {
        seconds: since.as_secs().cast_signed(),
        nanos: since.subsec_nanos().cast_signed(),
    })
}

/// A time before 1970 counts as its start.
pub(crate) fn from_time(time: prost_types::Timestamp) -> Timestamp {
    let Ok(seconds) = time.seconds.try_into() else { return Timestamp::EPOCH };
    Timestamp::EPOCH + Duration::from_secs(seconds) + Duration::from_nanos(time.nanos.try_into().unwrap_or(0))
}

pub(crate) fn text(payload: &Payload) -> Option<String> {
    payload.text().map(str::to_owned)
}

pub(crate) fn payload(text: Option<String>) -> Payload {
    text.as_deref().map(Payload::from_text).unwrap_or_default()
}

/// SDKs send an empty text for a name, a version or a token that they do not have.
pub(crate) fn present(text: impl Into<Option<String>>) -> Option<String> {
    text.into().filter(|text| !text.is_empty())
}

pub(crate) fn to_trace(trace: Option<Trace>) -> Option<TraceContext> {
    trace.map(|trace| TraceContext { trace_parent: trace.parent, trace_state: trace.state })
}

pub(crate) fn from_trace(trace: Option<TraceContext>) -> Option<Trace> {
    trace.and_then(|trace| {
        Some(Trace { parent: present(trace.trace_parent)?, state: present(trace.trace_state) })
    })
}

pub(crate) fn to_failure(failure: &Failure) -> Option<TaskFailureDetails> {
    let messages = [failure.message()].into_iter().chain(failure.causes().iter().map(String::as_str));
    let chain: Vec<_> = messages.enumerate().collect();
    let details =
        chain.into_iter().rev().fold(None, |inner: Option<TaskFailureDetails>, (depth, message)| {
            let plain = Frame { kind: "Error".to_owned(), ..Frame::default() };
            let frame = failure.frames().get(depth).cloned().unwrap_or(plain);
            Some(TaskFailureDetails {
                error_type: frame.kind,
                error_message: message.to_owned(),
                stack_trace: frame.stack,
                inner_failure: inner.map(Box::new),
                is_non_retriable: frame.is_permanent,
                ..TaskFailureDetails::decode(frame.properties.as_slice()).unwrap_or_default()
            })
        });
    let (error_type, is_non_retriable) = (failure.kind().to_owned(), failure.is_permanent());
    details.map(|details| TaskFailureDetails { error_type, is_non_retriable, ..details })
}

pub(crate) fn from_failure(details: TaskFailureDetails) -> Failure {
    let (mut chain, mut next) = (Vec::new(), Some(details));
    while let Some(details) = next {
        let only_properties = TaskFailureDetails { properties: details.properties, ..Default::default() };
        let frame = Frame {
            kind: details.error_type,
            stack: details.stack_trace,
            is_permanent: details.is_non_retriable,
            properties: only_properties.encode_to_vec(),
        };
        chain.push((details.error_message, frame));
        next = details.inner_failure.map(|inner| *inner);
    }
    Failure::from_guest(chain.remove(0), chain)
}

/// The kind of a stall that a worker of Dapr's caused.
pub(crate) fn stalled_reason(instance: &Summary) -> Option<StalledReason> {
    match instance.stall_reason.as_deref()? {
        reason if reason.starts_with(Unfit::PATCHES) => Some(StalledReason::PatchMismatch),
        reason if reason.starts_with(Unfit::VERSION) => Some(StalledReason::VersionNotAvailable),
        _ => None,
    }
}

/// Some SDKs fail on a status that they do not know: Microsoft's on stalled, and Python's on cancelled.
fn to_status(instance: &Summary) -> OrchestrationStatus {
    match instance.status {
        Status::Pending => OrchestrationStatus::Pending,
        Status::Suspended => OrchestrationStatus::Suspended,
        Status::Stalled if stalled_reason(instance).is_some() => OrchestrationStatus::Stalled,
        Status::Completed => OrchestrationStatus::Completed,
        Status::Failed => OrchestrationStatus::Failed,
        Status::Terminated | Status::Cancelled => OrchestrationStatus::Terminated,
        _ => OrchestrationStatus::Running,
    }
}

/// The statuses that one of the wire's can stand for.
pub(crate) fn from_status(status: i32) -> &'static [Status] {
    match OrchestrationStatus::try_from(status) {
        Ok(OrchestrationStatus::Pending) => &[Status::Pending],
        Ok(OrchestrationStatus::Running) => &[Status::Running, Status::Stalled],
        Ok(OrchestrationStatus::Suspended) => &[Status::Suspended],
        Ok(OrchestrationStatus::Stalled) => &[Status::Stalled],
        Ok(OrchestrationStatus::Completed) => &[Status::Completed],
        Ok(OrchestrationStatus::Failed) => &[Status::Failed],
        Ok(OrchestrationStatus::Terminated) => &[Status::Terminated, Status::Cancelled],
        Ok(OrchestrationStatus::Canceled) => &[Status::Cancelled],
        Ok(OrchestrationStatus::ContinuedAsNew) | Err(_) => &[],
    }
}

/// With payloads only if `whole` is given.
pub(crate) fn to_state(instance: &Summary, whole: Option<&Instance>) -> OrchestrationState {
    OrchestrationState {
        instance_id: instance.id.to_string(),
        name: instance.name.clone(),
        version: instance.version.clone(),
        orchestration_status: to_status(instance).into(),
        scheduled_start_timestamp: instance.start_at.and_then(to_time),
        created_timestamp: to_time(instance.created_at),
        last_updated_timestamp: to_time(instance.updated_at),
        input: whole.and_then(|whole| text(&whole.input)),
        output: whole.and_then(|whole| text(&whole.output)),
        custom_status: whole.and_then(|whole| text(&whole.custom_status)),
        failure_details: whole.and_then(|whole| to_failure(whole.failure.as_ref()?)),
        execution_id: Some(instance.execution.to_string()),
        completed_timestamp: instance.ended_at.and_then(to_time),
        parent_instance_id: instance.parent.as_ref().map(|parent| parent.instance.to_string()),
        tags: instance.tags.clone(),
    }
}
