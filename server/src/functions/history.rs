//! Reads the host's history into turns.

use std::collections::HashMap;

use outlast_core::{
    ExecutionId, Failure, InstanceId, Invalid, Payload, Result, Timestamp, Uuid,
    engine::{
        Given,
        hosted::{Beginning, News, Note},
    },
};

use super::{
    actions::{NOTE, Sent},
    envelope::note_bytes,
    inputs, mail,
};
use crate::wire::{
    from_failure, from_time, payload, present,
    proto::{self, history_event::Kind},
};

/// One turn, as the host has it.
#[derive(Default)]
pub(super) struct Turn {
    pub(super) at: Timestamp,
    /// Whether the host has yet to record its actions.
    pub(super) is_new: bool,
    pub(super) news: Vec<News>,
    pub(super) note: Note,
    pub(super) recorded: Vec<Sent>,
    /// What each of its steps was given, by step.
    pub(super) given: HashMap<u32, Given>,
    /// The output of a termination.
    pub(super) terminated: Option<Payload>,
}

fn started(request: &proto::OrchestratorRequest) -> Option<&proto::ExecutionStartedEvent> {
    request.past_events.iter().chain(&request.new_events).find_map(|event| match &event.kind {
        Some(Kind::ExecutionStarted(started)) => Some(started),
        _ => None,
    })
}

/// The host's own id for the execution.
pub(super) fn hosts_execution(request: &proto::OrchestratorRequest) -> Option<String> {
    started(request)?.orchestration_instance.clone()?.execution_id
}

/// How the execution began. `name` is its function's.
pub(super) fn beginning(request: &proto::OrchestratorRequest, name: String) -> Result<Beginning, Invalid> {
    let lacking = || Invalid::malformed("the history", "lacks the start of its execution");
    let started = started(request).cloned().ok_or_else(lacking)?;
    let parent = started.parent_instance.and_then(|parent| {
        let instance = parent.orchestration_instance?;
        Some((
            InstanceId::new(&instance.instance_id).ok()?,
            execution(&instance),
            parent.task_scheduled_id.cast_unsigned(),
        ))
    });
    let instance_id = request.instance_id.clone();
    Ok(Beginning {
        instance: InstanceId::new(&instance_id)?,
        execution: execution(&proto::OrchestrationInstance {
            instance_id,
            ..started.orchestration_instance.unwrap_or_default()
        }),
        name,
        version: present(started.version),
        input: payload(started.input),
        parent,
        tags: started.tags,
    })
}

/// The host's id of an execution can be any text.
fn execution(instance: &proto::OrchestrationInstance) -> ExecutionId {
    let scope = Uuid::new_v5(&Uuid::nil(), instance.instance_id.as_bytes());
    ExecutionId::first(
        Uuid::new_v5(&scope, instance.execution_id.as_deref().unwrap_or_default().as_bytes()).as_u128(),
    )
}

/// The host leaves suspension to the code's side, so news waits here for the turn that resumes.
pub(super) fn turns(request: proto::OrchestratorRequest, execution: ExecutionId) -> Result<Vec<Turn>> {
    let (mut turns, mut held, mut is_suspended) = (Vec::<Turn>::new(), Vec::new(), false);
    let mut armed = HashMap::new();
    let past = request.past_events.into_iter().map(|event| (event, false));
    for (event, is_new) in past.chain(request.new_events.into_iter().map(|event| (event, true))) {
        let Some(kind) = event.kind else { continue };
        let begins = matches!(kind, Kind::OrchestratorStarted(_));
        if turns.last().is_none_or(|last| !last.is_new && (is_new || begins)) {
            turns.push(Turn {
                at: event.timestamp.map(from_time).unwrap_or_default(),
                is_new,
                ..Turn::default()
            });
        }
        let Some(turn) = turns.last_mut() else { continue };
        let outcome = |id: i32, outcome| News::Outcome(id.cast_unsigned(), outcome);
        match kind {
            Kind::TaskCompleted(done) | Kind::SubOrchestrationInstanceCompleted(done) => {
                held.push(outcome(done.task_scheduled_id, Ok(payload(done.result))));
            }
            Kind::TaskFailed(failed) | Kind::SubOrchestrationInstanceFailed(failed) => {
                let failure = failed
                    .failure_details
                    .map_or_else(|| Failure::new("Error", "the host gave no reason"), from_failure);
                held.push(outcome(failed.task_scheduled_id, Err(failure)));
            }
            Kind::TimerCreated(ref timer) => {
                armed.insert(event.event_id, timer.fire_at);
                turn.recorded.extend(Sent::recorded(event.event_id, &kind));
            }
            // The host can repeat a message, and the parts of a long timer share their id.
            Kind::TimerFired(fired) if armed.get(&fired.timer_id) != Some(&fired.fire_at) => {}
            Kind::TimerFired(fired) => {
                armed.remove(&fired.timer_id);
                held.push(outcome(fired.timer_id, Ok(Payload::default())));
            }
            // Anyone can raise an event of this name, so one that is no note is dropped.
            Kind::EventRaised(raised) if raised.name == NOTE => {
                let note = Note::from_bytes(&note_bytes(&payload(raised.input)));
                held.extend(note.into_iter().flat_map(|note| note.into_news(execution)));
            }
            Kind::EventRaised(raised) => held.push(mail::news(execution, raised)),
            Kind::EventSent(sent) if sent.name == NOTE => {
                turn.note = Note::from_bytes(&note_bytes(&payload(sent.input)))?
            }
            Kind::ExecutionSuspended(_) => is_suspended = true,
            Kind::ExecutionResumed(_) => is_suspended = false,
            Kind::ExecutionTerminated(terminated) => turn.terminated = Some(payload(terminated.input)),
            other => {
                turn.recorded.extend(Sent::recorded(event.event_id, &other));
                turn.given.extend(inputs::given(&other).map(|given| (event.event_id.cast_unsigned(), given)));
            }
        }
        if !is_suspended {
            turn.news.append(&mut held);
        }
    }
    Ok(turns)
}
