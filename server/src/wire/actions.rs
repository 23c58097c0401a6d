//! A worker's response to a turn, in either dialect, as the engine's answer.

use std::collections::BTreeMap;

use outlast_core::{
    Failure, Invalid, Orchestration,
    engine::{
        StartOptions,
        guest::{Action, Answer, End, Imprint, Purpose, Remarks, Trace},
    },
};

use super::{
    entities::entity_action,
    from_failure, from_time, from_trace, payload, present,
    proto::{
        self, OrchestrationStatus, create_timer_action::Origin, dapr_action, history_event,
        orchestrator_action,
    },
};

pub(crate) fn microsoft_answer(response: proto::OrchestratorResponse) -> Result<Answer, Invalid> {
    use orchestrator_action::Kind;
    if response.is_partial {
        return Err(Invalid::malformed("the response", "is in parts, and the sidecar takes it only whole"));
    }
    let span = response
        .orchestration_trace_context
        .and_then(|span| Some((present(span.span_id)?, span.span_start_time.map(from_time))));
    let (custom_status, remarks) = (payload(response.custom_status), Remarks { span, ..Remarks::default() });
    let mut answer = Answer { custom_status, remarks, ..Answer::default() };
    for proto::OrchestratorAction { id, kind } in response.actions {
        let mut imprint = Imprint { id, ..Imprint::default() };
        let action = match kind.ok_or_else(|| unknown(id))? {
            Kind::ScheduleTask(task) => {
                (imprint.version, imprint.tags) = (present(task.version), task.tags);
                imprint.trace = from_trace(task.parent_trace_context);
                Action::Activity { name: task.name, input: payload(task.input), queue: None }
            }
            Kind::CreateSubOrchestration(child) => {
                imprint.trace = from_trace(child.parent_trace_context);
                let options = options(child.instance_id, child.name, child.version, None);
                child_action(options, child.input, child.tags, imprint.trace.clone())
            }
            Kind::CreateTimer(timer) => timer_action(timer, &mut imprint)?,
            Kind::SendEvent(event) => event_action(event),
            Kind::SendEntityMessage(message) => {
                entity_action(message, &mut imprint).ok_or_else(|| unknown(id))?
            }
            Kind::CompleteOrchestration(completion) => {
                complete(&mut answer, completion)?;
                continue;
            }
        };
        answer.actions.push((action, imprint));
    }
    Ok(answer)
}

/// `None` if the worker lacks the version that the execution began with.
pub(crate) fn dapr_answer(response: proto::DaprResponse) -> Result<Option<Answer>, Invalid> {
    use dapr_action::Kind;
    let version = response.version.unwrap_or_default();
    let remarks = Remarks { code: present(version.name), patches: version.patches, span: None };
    let mut answer = Answer { custom_status: payload(response.custom_status), remarks, ..Answer::default() };
    for proto::DaprAction { id, kind, router } in response.actions {
        let mut imprint = Imprint { id, ..Imprint::default() };
        let app = |inner: Option<proto::TaskRouter>| present(router.or(inner)?.target_app_id);
        let action = match kind.ok_or_else(|| unknown(id))? {
            Kind::ScheduleTask(task) => {
                (imprint.version, imprint.label) = (present(task.version), present(task.task_execution_id));
                Action::Activity { name: task.name, input: payload(task.input), queue: app(task.router) }
            }
            Kind::CreateChildWorkflow(child) => {
                let options = options(child.instance_id, child.name, child.version, app(child.router));
                child_action(options, child.input, BTreeMap::new(), None)
            }
            Kind::CreateDetachedWorkflow(child) => {
                imprint.is_detached = true;
                let mut options = options(child.instance_id, child.name, child.version, app(None));
                options.start_at = child.scheduled_start_timestamp.map(from_time);
                child_action(options, child.input, child.tags, from_trace(child.parent_trace_context))
            }
            Kind::CreateTimer(timer) => timer_action(timer, &mut imprint)?,
            Kind::SendEvent(event) => event_action(event),
            Kind::WorkflowVersionNotAvailable(_) => return Ok(None),
            Kind::CompleteWorkflow(completion) => {
                complete(&mut answer, completion)?;
                continue;
            }
        };
        answer.actions.push((action, imprint));
    }
    Ok(Some(answer))
}

/// The options of a start, as yet unchecked. An empty id or version is none.
pub(crate) fn options(
    id: String,
    name: String,
    version: Option<String>,
    queue: Option<String>,
) -> StartOptions {
    let named = queue.into_iter().fold(Orchestration::<(), ()>::named(name), Orchestration::queue);
    StartOptions { id: present(id), version: present(version).map(Into::into), ..named.into_options() }
}

pub(super) fn child_action(
    mut options: StartOptions,
    input: Option<String>,
    tags: BTreeMap<String, String>,
    trace: Option<Trace>,
) -> Action {
    if let Some(trace) = trace {
        trace.put(options.headers_mut());
    }
    Action::Child { options: Box::new(StartOptions { tags, ..options }), input: payload(input) }
}

fn timer_action(timer: proto::CreateTimerAction, imprint: &mut Imprint) -> Result<Action, Invalid> {
    imprint.label = timer.name;
    imprint.purpose = timer.origin.map(|origin| match origin {
        Origin::CreateTimer(_) => Purpose::Sleep,
        Origin::ExternalEvent(origin) => Purpose::Event(origin.subject),
        Origin::ActivityRetry(origin) => Purpose::ActivityRetry(origin.subject),
        Origin::ChildWorkflowRetry(origin) => Purpose::ChildRetry(origin.subject),
    });
    let fire_at =
        timer.fire_at.ok_or_else(|| Invalid::malformed(format!("timer {}", imprint.id), "has no time"))?;
    Ok(Action::Timer { fire_at: from_time(fire_at) })
}

fn event_action(event: proto::SendEventAction) -> Action {
    let instance = event.instance.unwrap_or_default().instance_id;
    Action::Event { instance, name: event.name, data: payload(event.data) }
}

fn complete(answer: &mut Answer, completion: proto::CompleteOrchestrationAction) -> Result<(), Invalid> {
    let result = payload(completion.result);
    let end = match OrchestrationStatus::try_from(completion.orchestration_status) {
        Ok(OrchestrationStatus::Completed) => End::Completed(result),
        Ok(OrchestrationStatus::Terminated | OrchestrationStatus::Canceled) => End::Terminated(result),
        Ok(OrchestrationStatus::Failed) => {
            let bare =
                || Failure::new("Error", completion.details.as_deref().or(result.text()).unwrap_or_default());
            End::Failed(completion.failure_details.map_or_else(bare, from_failure))
        }
        Ok(OrchestrationStatus::ContinuedAsNew) => {
            let unread = completion.carryover_events.into_iter().filter_map(|event| match event.kind? {
                history_event::Kind::EventRaised(raised) => Some((raised.name, payload(raised.input))),
                _ => None,
            });
            End::Continued {
                input: result,
                unread: unread.collect(),
                version: present(completion.new_version),
            }
        }
        _ => {
            let problem = format!("has the status {}, which is no end", completion.orchestration_status);
            return Err(Invalid::malformed("the completion", problem));
        }
    };
    // A worker that fails while it completes can send both, and the failure comes last.
    (answer.end, answer.tags) = (Some(end), completion.tags);
    Ok(())
}

pub(super) fn unknown(id: i32) -> Invalid {
    Invalid::malformed(format!("action {id}"), "is of a kind that the sidecar does not know")
}
