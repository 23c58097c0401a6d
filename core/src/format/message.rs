//! What waits in an inbox: an event for the history, and the execution that it is meant for.

use bytes::Bytes;
use minicbor::{Decode, Encode};

use super::codec;
use crate::{ExecutionId, HistoryEvent, Timestamp, backend::WriteLimits, entity::Mail, store::Fault};

/// A message or a timer.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Message {
    /// When it was sent, or when the timer is due. It decides whether an event beat its timeout.
    #[n(0)]
    pub(crate) at: Timestamp,
    #[n(1)]
    pub(crate) content: Content,
    /// The execution that it answers. To any other it is stale. Events are for whichever is current,
    /// and a request to cancel is for any of the same start.
    #[n(2)]
    pub(crate) execution: Option<ExecutionId>,
    /// Whether it is an outcome that no task guards, so that another for the same step may have come before.
    #[cbor(n(3), with = "codec::or_default", has_nil)]
    pub(crate) may_repeat: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Content {
    #[n(0)]
    Inline(#[n(0)] HistoryEvent),
    /// The event is too large for a message, and lies in the pages of this group.
    #[n(1)]
    Parts(#[n(0)] i64),
    /// The instance was replaced by this execution here. What arrived earlier was for the one before.
    #[n(2)]
    Barrier(#[n(0)] ExecutionId),
}

impl Message {
    /// The largest message or task that carries its event with it. The cap bounds a read of many.
    pub(crate) fn inline_bytes(limits: WriteLimits) -> usize {
        limits.bytes_per_item().min(32 << 10)
    }

    pub(crate) fn new(at: Timestamp, execution: Option<ExecutionId>, event: HistoryEvent) -> Self {
        Self { at, content: Content::Inline(event), execution, may_repeat: false }
    }

    /// An event, for whichever execution is current.
    pub(crate) fn event(at: Timestamp, content: Content) -> Self {
        Self { at, content, execution: None, may_repeat: false }
    }

    /// One for an entity.
    pub(crate) fn mail(now: Timestamp, mail: Mail) -> Self {
        Self::new(now, None, HistoryEvent::mail(mail))
    }

    /// Whether it is an event, given that it is for an instance. Only those are meant for no one execution.
    pub(crate) fn is_event(&self) -> bool {
        self.execution.is_none() && !matches!(self.content, Content::Barrier(_))
    }

    /// Whether it may be an outcome that must be recorded even after its execution has ended.
    pub(crate) fn may_be_sole_outcome(&self) -> bool {
        self.execution.is_some()
            && match &self.content {
                Content::Inline(event) => event.is_sole_outcome(),
                Content::Parts(_) => true,
                Content::Barrier(_) => false,
            }
    }

    /// Whether it is meant for the execution `current`.
    pub(crate) fn is_for(&self, current: ExecutionId) -> bool {
        let is_cancel = matches!(self.content, Content::Inline(HistoryEvent::CancelRequested {}));
        self.execution
            .is_none_or(|execution| execution == current || (is_cancel && execution.same_start(current)))
    }

    pub(crate) fn encode(&self) -> Bytes {
        codec::encode(self)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        codec::decode("a message in the inbox", bytes)
    }
}
