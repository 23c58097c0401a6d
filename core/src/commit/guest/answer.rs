//! What a guest did in a turn, and the events that record it. It is pure.

use std::collections::BTreeMap;

use super::{Imprint, Purpose, Remarks, Script};
use crate::{
    Failure, Guards, HistoryEvent, InstanceId, Invalid, ParentEnd, Payload, TimerOrigin, Timestamp,
    UnreadEvent,
    entity::{lock_set, parse_entity_id},
    format::{Record, route},
    limits::{CUSTOM_STATUS_BYTES, PAYLOAD_BYTES, at_most, check_name, check_tags},
    names::StartOptions,
    replay::child_id,
};

/// What a guest did in a turn. None of it has been checked against the limits.
#[derive(Debug, Default)]
pub struct Answer {
    /// Its actions, in order.
    pub actions: Vec<(Action, Imprint)>,
    /// How the execution ended, if it did.
    pub end: Option<End>,
    /// The whole custom status.
    pub custom_status: Payload,
    /// Tags to add.
    pub tags: BTreeMap<String, String>,
    /// The version, all the patches so far, and the span.
    pub remarks: Remarks,
}

/// One thing that a guest asks for.
#[derive(Debug)]
#[allow(missing_docs, reason = "the fields are those of the event that records it")]
pub enum Action {
    /// To run an activity.
    Activity { name: String, input: Payload, queue: Option<String> },
    /// To start an instance.
    Child { options: Box<StartOptions>, input: Payload },
    /// To be woken.
    Timer { fire_at: Timestamp },
    /// To send an event.
    Event { instance: String, name: String, data: Payload },
    /// To send an entity an operation.
    Signal { entity: String, operation: String, input: Payload, at: Option<Timestamp> },
    /// The same, and to hear its outcome.
    Call { entity: String, operation: String, input: Payload, at: Option<Timestamp> },
    /// To lock entities.
    Lock { entities: Vec<String> },
    /// To give up the lock that has the same label. The first of these gives up all its entities.
    Unlock { entity: String },
}

/// How a guest ends an execution.
#[derive(Debug)]
pub enum End {
    /// With this output.
    Completed(Payload),
    /// With this failure.
    Failed(Failure),
    /// As if a client had terminated it with this output.
    Terminated(Payload),
    /// By handing over to the next.
    Continued {
        /// The next one's input.
        input: Payload,
        /// The names and data of the events that it inherits.
        unread: Vec<(String, Payload)>,
        /// Its version, if that changes.
        version: Option<String>,
    },
}

/// Why an answer cannot be committed, so that the instance must stall.
#[derive(Debug, thiserror::Error)]
pub enum Unfit {
    /// The code has lost a patch, or takes its patches in another order.
    #[error("{} {recorded:?}, and the code now takes {taken:?}", Self::PATCHES)]
    Patches {
        /// Those in the history.
        recorded: Vec<String>,
        /// Those of this run.
        taken: Vec<String>,
    },
    /// The guest lacks the version of the code that began the execution.
    #[error("{} {:?}", Self::VERSION, .0)]
    Version(String),
    /// Something that is no step breaks a limit.
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

impl Unfit {
    /// How the reason for a stall over patches begins.
    pub const PATCHES: &str = "the history has the patches";
    /// How the reason for a stall over a missing version begins.
    pub const VERSION: &str = "the worker lacks the workflow's version";

    /// For a guest that cannot run `script`.
    pub fn version(script: &Script) -> Self {
        Self::Version(script.said.as_ref().and_then(|said| said.code.clone()).unwrap_or_default())
    }
}

impl Answer {
    /// Checks what is no step, and so cannot fail by itself.
    pub fn check(&self) -> Result<(), Invalid> {
        self.custom_status.check("the custom status", CUSTOM_STATUS_BYTES)?;
        check_tags(&self.tags)?;
        self.check_locks()
    }

    pub(super) fn tags(&self, record: &Record) -> Result<BTreeMap<String, String>, Invalid> {
        let tags = record.tags.clone().into_iter().chain(self.tags.clone()).collect();
        check_tags(&tags).map(|()| tags)
    }

    /// The event for what the guest has not said before.
    pub(super) fn remarks(&self, script: &Script) -> Result<Option<HistoryEvent>, Unfit> {
        let (said, now) = (script.said.clone().unwrap_or_default(), &self.remarks);
        let Some(patches) = now.patches.strip_prefix(said.patches.as_slice()) else {
            return Err(Unfit::Patches { recorded: said.patches, taken: now.patches.clone() });
        };
        let remarks = Remarks {
            code: now.code.clone().filter(|_| said.code.is_none()),
            patches: patches.to_vec(),
            span: now.span.clone().filter(|_| said.span.is_none()),
        };
        let is_news = script.said.is_none() || remarks != Remarks::default();
        Ok(is_news.then(|| HistoryEvent::GuestRan { remarks: Box::new(remarks) }))
    }

    /// The protocol has no way to refuse a lock, so the turn must be.
    fn check_locks(&self) -> Result<(), Invalid> {
        let mut asked = 0;
        for (action, _) in &self.actions {
            if let Action::Lock { entities } = action {
                asked += lock_set(entities).map(|_| 1)?;
            }
        }
        // An SDK waits for each, and the record has no room to note the release of many.
        at_most("the number of locks that one turn asks for", asked, 1, "locks")
    }

    /// Adds its events to those of the turn.
    pub(super) fn record(self, script: &Script, record: &Record, turn: &mut Vec<HistoryEvent>) {
        let (mut step, mut precedents) = (script.last_step, script.precedents.clone());
        let is_call = |event: &HistoryEvent| matches!(event, HistoryEvent::ActivityScheduled { .. });
        let mut backlog = script.open_steps().filter(|event| is_call(event)).count();
        let mut held = record.lock.as_ref().and_then(|lock| script.step(lock.step)).cloned();
        for (action, imprint) in self.actions {
            // The same as the guest's number wherever it can be, since people read both.
            step = step.saturating_add(1).max(imprint.id.try_into().unwrap_or(0));
            let mut event = action.event(step, imprint, record, backlog);
            precedents.apply(&mut event, record.execution);
            match (&mut event, &held) {
                (HistoryEvent::LockRequested { .. }, _) => held = Some(event.clone()),
                (
                    HistoryEvent::LockReleased { lock, guest: Some(own), .. },
                    Some(HistoryEvent::LockRequested { step, guest: Some(asked), .. }),
                ) if own.label == asked.label => *lock = *step,
                _ => {}
            }
            backlog += usize::from(is_call(&event));
            turn.push(event);
        }
        let Some(end) = self.end else { return };
        let withdrawn = script.open_steps().chain(turn.iter()).filter_map(|event| match *event {
            HistoryEvent::TimerCreated { step, fire_at, .. } if fire_at < Timestamp::MAX => {
                Some(HistoryEvent::TimerCancelled { step, fire_at })
            }
            _ => None,
        });
        let withdrawn: Vec<_> = withdrawn.collect();
        turn.extend(withdrawn);
        turn.push(
            end.event(record).unwrap_or_else(|invalid| HistoryEvent::Failed {
                failure: invalid.into(),
                independent: None,
            }),
        );
    }
}

impl Action {
    pub(in crate::commit) fn event(
        mut self,
        step: u32,
        mut imprint: Imprint,
        record: &Record,
        backlog: usize,
    ) -> HistoryEvent {
        if let Self::Child { options, .. } = &mut self {
            options.terms = std::mem::take(&mut options.terms).inheriting(&record.terms);
            if !imprint.is_detached {
                options.terms.edit().on_parent_end = ParentEnd::CancelIfAbandoned;
            }
        }
        let guards = Guards::default();
        imprint.refusal = self.check(&imprint).err().map(Failure::from);
        let is_refused = imprint.refusal.is_some();
        let kept = |payload| if is_refused { Payload::default() } else { payload };
        let stand_in = || child_id(record.execution, step);
        let named = |text: String, mut imprint: Imprint| {
            let entity = parse_entity_id(&text).unwrap_or_else(|_| stand_in());
            imprint.entity = (entity.as_str() != text).then_some(text);
            (entity, Some(Box::new(imprint)))
        };
        match self {
            Self::Activity { name, input, queue } => HistoryEvent::ActivityScheduled {
                step,
                name,
                input: kept(input),
                attempt: 1,
                progress: Payload::default(),
                first_step: None,
                timeout: None,
                heartbeat_timeout: None,
                queue,
                local: false,
                priority: None,
                depth: Some(route::depth(backlog)).filter(|&depth| depth > 0),
                guest: Some(Box::new(imprint)),
                guards,
            },
            Self::Child { options, input } => HistoryEvent::ChildScheduled {
                step,
                instance: options.id.and_then(|id| InstanceId::new(id).ok()).unwrap_or_else(stand_in),
                name: options.name.into_owned(),
                input: kept(input),
                attempt: 1,
                version: options.version.map(String::from),
                tags: options.tags,
                start_at: options.start_at,
                terms: options.terms,
                guest: Some(Box::new(imprint)),
                guards,
            },
            Self::Timer { fire_at } => {
                let origin = match &imprint.purpose {
                    Some(Purpose::Event(name)) => TimerOrigin::EventTimeout { name: name.clone() },
                    _ => TimerOrigin::Sleep,
                };
                HistoryEvent::TimerCreated { step, fire_at, origin, guest: Some(Box::new(imprint)) }
            }
            Self::Event { instance: target, name, data } => {
                let instance = InstanceId::new(&target).unwrap_or_else(|_| stand_in());
                imprint.label = (instance.as_str() != target).then_some(target);
                let (data, guest) = (kept(data), Some(Box::new(imprint)));
                HistoryEvent::EventSent { step, instance, name, data, wants_receipt: false, guest, guards }
            }
            Self::Signal { entity, operation, input, at } => {
                let (entity, guest) = named(entity, imprint);
                HistoryEvent::EntitySignalled {
                    step,
                    entity,
                    operation,
                    input: kept(input),
                    at,
                    guest,
                    guards,
                }
            }
            Self::Call { entity, operation, input, at } => {
                let (entity, guest) = named(entity, imprint);
                HistoryEvent::EntityCalled { step, entity, operation, input: kept(input), at, guest, guards }
            }
            Self::Lock { entities } => {
                let entities = lock_set(entities).unwrap_or_default();
                HistoryEvent::LockRequested { step, entities, guest: Some(Box::new(imprint)) }
            }
            // No lock has the step 0, which stays if the label is not that of the instance's.
            Self::Unlock { entity } => {
                let (entity, guest) = named(entity, imprint);
                HistoryEvent::LockReleased { step, lock: 0, entity, guest }
            }
        }
    }

    fn check(&self, imprint: &Imprint) -> Result<(), Invalid> {
        match self {
            Self::Activity { name, input, queue } => {
                check_name("the activity's name", name)?;
                queue.iter().try_for_each(|queue| check_name("the app id", queue))?;
                imprint.version.iter().try_for_each(|version| check_name("the version", version))?;
                input.check(format_args!("the input of activity {name:?}"), PAYLOAD_BYTES)
            }
            Self::Child { options, input } => {
                options.check()?;
                input.check(format_args!("the input of orchestration {:?}", options.name), PAYLOAD_BYTES)
            }
            Self::Timer { .. } | Self::Lock { .. } | Self::Unlock { .. } => Ok(()),
            Self::Signal { entity, operation, input, .. } | Self::Call { entity, operation, input, .. } => {
                parse_entity_id(entity)?;
                check_name("the operation's name", operation)?;
                input.check(format_args!("the input of operation {operation:?}"), PAYLOAD_BYTES)
            }
            Self::Event { instance, name, data } => {
                InstanceId::startable(instance)?;
                check_name("the event's name", name)?;
                data.check(format_args!("the data of event {name:?}"), PAYLOAD_BYTES)
            }
        }
    }
}

impl End {
    fn event(self, record: &Record) -> Result<HistoryEvent, Invalid> {
        let checked = |payload: Payload, what| {
            payload
                .check(format_args!("{what} of orchestration {:?}", record.name), PAYLOAD_BYTES)
                .map(|()| payload)
        };
        Ok(match self {
            Self::Completed(output) => HistoryEvent::Completed { output: checked(output, "the result")? },
            Self::Failed(failure) => HistoryEvent::Failed { failure, independent: None },
            Self::Terminated(output) => {
                HistoryEvent::Terminated { at: record.updated_at, output: checked(output, "the result")? }
            }
            Self::Continued { input, unread, version } => {
                version.iter().try_for_each(|version| StartOptions::check_version(version))?;
                let unread = unread.into_iter().map(|(name, data)| UnreadEvent::new(name, data)).collect();
                HistoryEvent::ContinuedAsNew { input: checked(input, "the next input")?, unread, version }
            }
        })
    }
}
