//! A lease and what it was taken for, as text that a guest sends back with its answer.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::TaskTicket;
use crate::{
    InstanceId, Timestamp,
    backend::{Change, Expect, Lease, LeaseChange, Revision, Scan, Section, Token, Topic, Wake},
    commit::{Owner, intake::Extent},
    format::{codec, keys},
    store::{Fault, Store},
};

/// The lease that is left to work which is to be delivered again, with this delivery counted.
pub(super) const MOMENT: Duration = Duration::from_millis(1);

/// Work that a guest has been given.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Ticket {
    /// A turn of an instance.
    #[n(0)]
    Turn(#[n(0)] TurnTicket),
    /// An activity.
    #[n(1)]
    Task(#[n(0)] TaskTicket),
    /// A batch of an entity's operations.
    #[n(2)]
    Batch(#[n(0)] TurnTicket),
}

/// A turn that a guest has been given.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct TurnTicket {
    /// The instance.
    #[n(0)]
    pub instance: InstanceId,
    #[cbor(n(1), with = "minicbor::bytes")]
    token: [u8; 16],
    #[n(2)]
    revision: i64,
    /// The turn's clock.
    #[n(3)]
    pub at: Timestamp,
    #[n(4)]
    pub(in crate::commit) extent: Extent,
    /// Whether a copy lies with the instance.
    #[n(5)]
    pub(super) is_posted: bool,
}

impl Ticket {
    /// As hex digits.
    pub fn to_text(&self) -> String {
        let digits = codec::encode(self).into_iter().flat_map(|byte| [byte >> 4, byte & 15]);
        digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
    }

    /// Undoes [`to_text`](Self::to_text).
    pub fn from_text(text: &str) -> Option<Self> {
        let bytes = (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok());
        codec::decode("a ticket", &bytes.collect::<Option<Vec<u8>>>()?).ok()
    }

    /// The lease that it is good under.
    pub fn lease(&self) -> Lease {
        match self {
            Self::Turn(turn) | Self::Batch(turn) => {
                Lease { instance: turn.instance.clone(), task: None, token: Token(turn.token) }
            }
            Self::Task(task) => task.lease(),
        }
    }

    /// Whether an answer could still be committed.
    pub async fn is_good(&self, store: &Store) -> Result<bool, Fault> {
        match self {
            Self::Turn(turn) | Self::Batch(turn) => Ok(turn.owner(store).await?.is_some()),
            Self::Task(task) => Ok(task.stored(store).await?.is_some()),
        }
    }

    /// Hands the work back, to be delivered again at `not_before`. This does not count as a delivery.
    pub async fn hand_back(&self, store: &Store, not_before: Timestamp) -> Result<(), Fault> {
        match self {
            Self::Turn(turn) | Self::Batch(turn) => {
                turn.let_go(store, LeaseChange::Release(Wake::At(not_before.due_millis()))).await
            }
            Self::Task(task) => task.hand_back(store, not_before).await,
        }
    }

    /// Has the work delivered again at once. This delivery counts, since the work may have killed its guest.
    pub async fn forfeit(&self, store: &Store) -> Result<(), Fault> {
        match self {
            Self::Turn(turn) | Self::Batch(turn) => {
                turn.let_go(store, LeaseChange::Take(store.environment().token(), MOMENT)).await?
            }
            Self::Task(task) => task.forfeit(store).await?,
        }
        store.backend().wakeups().announce([Topic::WORK]);
        Ok(())
    }
}

impl TurnTicket {
    pub(in crate::commit) fn new(owner: &Owner, at: Timestamp, extent: Extent) -> Self {
        Self {
            instance: owner.id.clone(),
            token: owner.token.0,
            revision: owner.revision.0,
            at,
            extent,
            is_posted: false,
        }
    }

    /// The one that [`GuestTurn::post_ticket`](super::GuestTurn::post_ticket) has left with an instance.
    pub async fn posted(store: &Store, id: &InstanceId) -> Result<Option<Self>, Fault> {
        let pages =
            store.scan(Section::Pages, Scan::new(id.clone(), 1).range(keys::TICKET, keys::TICKET)).await?;
        pages.first().map(|page| codec::decode("a turn's ticket", &page.body)).transpose()
    }

    /// The instance, unless it has been written since. Only a write tells whether the lease has passed on.
    pub async fn owner(&self, store: &Store) -> Result<Option<Owner>, Fault> {
        let stored =
            store.instance(&self.instance).await?.filter(|stored| stored.revision.0 == self.revision);
        stored.map(|stored| Owner::claimed(store.clone(), &stored, Token(self.token), true)).transpose()
    }

    async fn let_go(&self, store: &Store, lease: LeaseChange) -> Result<(), Fault> {
        let change =
            Change::new(self.instance.clone(), Expect::Held(Revision(self.revision), Token(self.token)));
        store.write(change.update(store.environment().revision(), None, lease)).await?;
        Ok(())
    }
}
