//! What a turn's events ask to have sent out. The history is the outbox.
//!
//! The cursor in a record counts events, each of which has at most one effect. So it means the same to
//! every worker, whatever that worker's limits.

use std::collections::HashSet;

use super::parcel::{NewInstance, Parcel};
use crate::{
    ExecutionId, Failure, HistoryEvent, InstanceId, Parent, Timestamp,
    backend::{Key, Op, Scan, Section, TaskStart},
    format::{Call, Job, Message, Record, codec, keys, route},
    history::Span,
    names::StartOptions,
    store::{Fault, Store},
};

/// What a task's body adds to the event in it.
const JOB_BYTES: usize = 64;
const LINKS_AT_ONCE: usize = 64;

#[derive(Debug)]
pub(super) enum Effect {
    Nothing,
    /// Setting or withdrawing a timer.
    Own(Op),
    /// The task for the activity of this step.
    Activity(u32, Op),
    Send(Box<Outgoing>),
}

/// A parcel, and what it takes to pack it again.
#[derive(Debug)]
pub(super) struct Outgoing {
    pub(super) parcel: Parcel,
    pub(super) source: Source,
}

#[derive(Debug)]
pub(super) enum Source {
    Message(Message),
    Child(NewInstance, ExecutionId),
}

impl Outgoing {
    /// The page by which a parent finds its child again.
    pub(super) fn link(&self) -> Option<Op> {
        let Source::Child(child, execution) = &self.source else { return None };
        Some(Op::PutPage(keys::link(*execution), codec::encode(&(&child.id, execution))))
    }
}

/// A page of the children that an instance has started, from the link at `first` on. A child may have been
/// replaced since, so compare the execution.
pub async fn children(
    store: &Store,
    id: &InstanceId,
    first: Key,
) -> Result<Vec<(Key, InstanceId, ExecutionId)>, Fault> {
    let (lowest, last) = keys::links();
    if first > last {
        return Ok(Vec::new());
    }
    let links = store
        .scan(Section::Pages, Scan::new(id.clone(), LINKS_AT_ONCE).range(first.max(lowest), last))
        .await?;
    let decode = |link: crate::backend::Entry| {
        codec::decode("a link to a child", &link.body).map(|(id, execution)| (link.key, id, execution))
    };
    links.into_iter().map(decode).collect()
}

/// Makes the effects of one instance.
pub(super) struct Sender<'a> {
    pub(super) store: &'a Store,
    pub(super) id: &'a InstanceId,
    /// The record as it is once the turn is committed.
    pub(super) record: &'a Record,
}

impl Sender<'_> {
    /// One effect for each event of a turn.
    pub(super) fn effects(&self, turn: impl Iterator<Item = (Span, HistoryEvent)>) -> Vec<Effect> {
        let (mut effects, mut timers, mut withdrawn) = (Vec::new(), Vec::new(), HashSet::new());
        for (span, event) in turn {
            match event {
                HistoryEvent::TimerCreated { step, .. } => timers.push((effects.len(), step)),
                // Steps rise, so this timer was set in this same turn, and need never reach the store.
                HistoryEvent::TimerCancelled { step, .. }
                    if timers.first().is_some_and(|first| first.1 <= step) =>
                {
                    withdrawn.insert(step);
                    effects.push(Effect::Nothing);
                    continue;
                }
                _ => {}
            }
            effects.push(self.effect(span, event));
        }
        for (at, _) in timers.into_iter().filter(|(_, step)| withdrawn.contains(step)) {
            effects[at] = Effect::Nothing;
        }
        effects
    }

    fn effect(&self, span: Span, event: HistoryEvent) -> Effect {
        let execution = self.record.execution;
        match event {
            HistoryEvent::ActivityScheduled { step, ref name, .. } => {
                let route = route::to(name, self.record.version.as_deref());
                let small = span.len + JOB_BYTES <= Message::inline_bytes(self.store.limits());
                let job =
                    Job::Activity(execution, if small { Call::Inline(event) } else { Call::At(span.at) });
                let (key, body) = (keys::activity(execution, step), codec::encode(&job));
                Effect::Activity(step, Op::AddTask { key, route, body, start: TaskStart::At(0) })
            }
            HistoryEvent::TimerCreated { step, fire_at, .. } => {
                let fired = Message::new(fire_at, Some(execution), HistoryEvent::TimerFired { step });
                Effect::Own(Op::SetTimer(keys::timer(execution, step, fire_at), fired.encode()))
            }
            HistoryEvent::TimerCancelled { step, fire_at } => {
                Effect::Own(Op::RemoveMessage(keys::timer(execution, step, fire_at)))
            }
            HistoryEvent::EventSent { instance, name, data, .. } => self
                .message(&instance, Message::new(self.now(), None, HistoryEvent::EventRaised { name, data })),
            HistoryEvent::ChildScheduled { step, instance, name, input, version, tags, start_at, .. } => {
                let options =
                    StartOptions { name: name.into(), id: None, version, tags, start_at, retry: None };
                let parent = Some(Parent { instance: self.id.clone(), execution, step });
                self.child(NewInstance { id: instance, options, input, parent })
            }
            HistoryEvent::Completed { output } => self
                .to_parent(self.record.parent.as_ref(), |step| HistoryEvent::ChildCompleted { step, output }),
            HistoryEvent::Failed { failure } => self
                .to_parent(self.record.parent.as_ref(), |step| HistoryEvent::ChildFailed { step, failure }),
            HistoryEvent::Terminated { .. } => self.cut_short(self.record.parent.as_ref(), "terminated"),
            _ => Effect::Nothing,
        }
    }

    pub(super) fn message(&self, to: &InstanceId, message: Message) -> Effect {
        if to == self.id && !self.record.is_open() {
            return Effect::Nothing;
        }
        let parcel = Parcel::message(self.store, to, &message);
        Effect::Send(Box::new(Outgoing { parcel, source: Source::Message(message) }))
    }

    pub(super) fn child(&self, child: NewInstance) -> Effect {
        if child.id == *self.id {
            return self.id_taken(&child);
        }
        let (parcel, record) = Parcel::start(self.store, &child);
        Effect::Send(Box::new(Outgoing { parcel, source: Source::Child(child, record.execution) }))
    }

    pub(super) fn id_taken(&self, child: &NewInstance) -> Effect {
        let text = format!(
            "cannot start {:?}: an instance with the id {:?} already exists",
            child.options.name, child.id
        );
        let failure = Failure::new(Failure::ID_TAKEN, text);
        self.to_parent(child.parent.as_ref(), |step| HistoryEvent::ChildFailed { step, failure })
    }

    /// Tells `parent` that this instance was terminated or replaced.
    pub(super) fn cut_short(&self, parent: Option<&Parent>, how: &str) -> Effect {
        let failure =
            Failure::new(Failure::TERMINATED, format!("the instance {:?} was {how}", self.id)).permanent();
        self.to_parent(parent, |step| HistoryEvent::ChildFailed { step, failure })
    }

    fn to_parent(&self, parent: Option<&Parent>, event: impl FnOnce(u32) -> HistoryEvent) -> Effect {
        parent.map_or(Effect::Nothing, |parent| {
            self.message(
                &parent.instance,
                Message::new(self.now(), Some(parent.execution), event(parent.step)),
            )
        })
    }

    fn now(&self) -> Timestamp {
        self.record.updated_at
    }
}
