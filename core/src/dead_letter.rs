//! Events and signals that were acknowledged and could not be delivered. The numbers are the stored format.

use std::{fmt, str::FromStr};

use minicbor::{Decode, Encode};

use crate::{
    ExecutionId, InstanceId, Invalid, NextRun, Payload, Timestamp, UnreadEvent, backend::Key,
    failure::shorten, format::keys,
};

/// The longest reason that a dead letter keeps, in bytes.
const REASON_BYTES: usize = 2 << 10;

/// An event or a signal that could not be delivered. It is kept until it is sent again or discarded.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct DeadLetter {
    /// What tells it from every other in its hub. It is the letter's key, and so is not stored in it.
    #[cbor(skip)]
    pub id: DeadLetterId,
    /// The instance or the entity that it was meant for.
    #[n(0)]
    pub target: InstanceId,
    /// The name of the event, or of the signal's operation.
    #[n(1)]
    pub name: String,
    /// The event's data, or the operation's input.
    #[n(2)]
    pub data: Payload,
    /// Why it was not delivered.
    #[n(3)]
    pub cause: DeadLetterCause,
    /// The same in words, with the details. It can quote the data.
    #[n(4)]
    pub reason: String,
    /// When it became a dead letter.
    #[n(5)]
    pub at: Timestamp,
    /// The instance or the entity that sent it, where that is known.
    #[n(6)]
    pub sender: Option<InstanceId>,
    #[n(7)]
    pub(crate) kind: Kind,
    #[n(8)]
    pub(crate) next_run: Option<Box<NextRun>>,
}

/// Why a [`DeadLetter`] was not delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(index_only)]
#[non_exhaustive]
pub enum DeadLetterCause {
    /// The event's data is not of the type that the code waited for.
    #[n(0)]
    Malformed,
    /// The instance ended, was replaced, or continued as new with `drop_events`, before its code read the event.
    #[n(1)]
    Unread,
    /// An SDK's execution was given the event and then ended, and nothing shows that its code read it. It may have.
    #[n(2)]
    Unconfirmed,
    /// The event was sent to an instance that had ended or did not exist, and its sender was not told.
    #[n(3)]
    NoRecipient,
    /// The signal's operation failed, and so changed nothing.
    #[n(4)]
    OperationFailed,
    /// No release has ever registered the signal's operation.
    #[n(5)]
    UnknownOperation,
    /// The signal stalled its entity, and an operator set it aside.
    #[n(6)]
    SetAside,
}

/// What a dead letter was, as far as sending it again and a rewind need to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Kind {
    #[n(0)]
    Signal,
    /// An event that no rewind brings back.
    #[n(1)]
    Event,
    /// An event that is in the history of this execution, where a rewind finds it.
    #[n(2)]
    Recorded(#[n(0)] ExecutionId),
    /// An event that was still queued when this execution ended.
    #[n(3)]
    Queued(#[n(0)] ExecutionId),
    /// The event with this arrival number, which a wait of this execution set aside.
    #[n(4)]
    Rejected(#[n(0)] ExecutionId, #[n(1)] u64),
}

/// The id of a [`DeadLetter`], shown as 32 hex digits. Those of one target rise with time.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeadLetterId(u128);

impl DeadLetter {
    pub(crate) fn event(
        target: &InstanceId,
        UnreadEvent { name, data, next_run }: UnreadEvent,
        cause: DeadLetterCause,
        reason: String,
    ) -> Self {
        Self {
            id: DeadLetterId::default(),
            target: target.clone(),
            name,
            data,
            cause,
            reason: shorten(reason, REASON_BYTES),
            at: Timestamp::EPOCH,
            sender: None,
            kind: Kind::Event,
            next_run,
        }
    }

    /// Whether it is a signal for an entity. Otherwise it is an event.
    pub fn is_signal(&self) -> bool {
        self.kind == Kind::Signal
    }
}

impl DeadLetterCause {
    /// Its name in JSON and in metrics, such as `no_recipient`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Unread => "unread",
            Self::Unconfirmed => "unconfirmed",
            Self::NoRecipient => "no_recipient",
            Self::OperationFailed => "operation_failed",
            Self::UnknownOperation => "unknown_operation",
            Self::SetAside => "set_aside",
        }
    }
}

impl fmt::Display for DeadLetterCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DeadLetterId {
    pub(crate) fn of(key: Key) -> Self {
        Self(u128::from(key.group.cast_unsigned()) << 64 | u128::from(key.index.cast_unsigned()))
    }

    pub(crate) fn key(self) -> Key {
        Key::new((self.0 >> 64) as i64, self.0 as i64)
    }
}

impl FromStr for DeadLetterId {
    type Err = Invalid;

    /// It takes only the keys of dead letters, so that no id can name another page.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (first, last) = keys::dead_letters(None);
        let is_sound = |id: &Self| (first..=last).contains(&id.key()) && id.key().index >= 0;
        let id = u128::from_str_radix(text, 16).ok().map(Self).filter(is_sound);
        id.ok_or_else(|| Invalid::malformed(format!("{text:?}"), "is not the id of a dead letter"))
    }
}

impl fmt::Display for DeadLetterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for DeadLetterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_reads_back_and_names_no_other_page() {
        let target = InstanceId::generated("order".to_owned());
        let id = DeadLetterId::of(keys::dead_letter(&target, Timestamp::MAX, u32::MAX, u128::MAX));
        assert_eq!(id.to_string().parse(), Ok(id));
        for text in ["", "order", "1", "60000000000000008000000000000000", &"f".repeat(32)] {
            assert!(text.parse::<DeadLetterId>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_targets_ids_rise_with_time_and_then_with_their_number() {
        let target = InstanceId::generated("order".to_owned());
        let key =
            |millis, number, salt| keys::dead_letter(&target, Timestamp::from_millis(millis), number, salt);
        let (first, last) = keys::dead_letters(Some(&target));
        assert!(
            [first, key(1, 7, u128::MAX), key(1, 8, 0), key(2, 0, 0), key(1 << 42, 0, 0), last].is_sorted()
        );
    }
}
