//! The one kind of write: guarded changes to a few instances, applied together or not at all.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use super::{Key, Listing, Millis, Revision, Route, Token, Topic};
use crate::InstanceId;

/// One atomic write. It is cheap to clone.
///
/// No two changes name the same instance, and no two ops of a change name the same page, message or task.
#[derive(Clone, Debug)]
pub struct Chunk(Arc<[Change]>);

/// What one chunk does to one instance.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// The instance.
    pub instance: InstanceId,
    /// A guard on its head.
    pub expect: Expect,
    /// What happens to its head.
    pub head: Head,
    /// What happens to its pages, inbox and tasks. Some ops are guards too.
    pub ops: Vec<Op>,
}

/// A guard on an instance's head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// No guard. Such a change leaves the head be, and posts no message and sets no timer.
    Any,
    /// There is no head.
    Absent,
    /// There is a head, and its [`State::open`] is true.
    Open,
    /// The head has this revision, whoever holds its lease.
    Revision(Revision),
    /// The head has this revision, and its lease has this token. The lease may have expired.
    Held(Revision, Token),
}

/// What happens to an instance's head.
#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant, reason = "most changes are updates")]
pub enum Head {
    /// Nothing, except that a new message can make it due: see [`HeadSchedule::after`](super::HeadSchedule::after).
    Keep,
    /// It is updated. Under [`Expect::Absent`] it is created, and the update has a state and a listing,
    /// and takes or releases the lease.
    Update(Update),
    /// It is deleted, and leaves its queue and the listing.
    Delete,
}

/// An update of a head.
#[derive(Clone, Debug)]
pub struct Update {
    /// The new revision.
    pub revision: Revision,
    /// The new state, if it changes. Writing one sets the count of deliveries to zero.
    pub state: Option<State>,
    /// What happens to the lease.
    pub lease: LeaseChange,
}

/// What the engine keeps in a head.
#[derive(Clone, Debug)]
pub struct State {
    /// Opaque bytes.
    pub record: Bytes,
    /// The queue that the instance waits in from now on.
    pub route: Route,
    /// Whether [`Expect::Open`] holds from now on.
    pub open: bool,
    /// The new listing, or `None` to keep what is stored. It replaces the whole of the old one.
    /// Any field can change, `created_at` too.
    pub listing: Option<Listing>,
}

/// What an update does to an instance's lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseChange {
    /// The lease and its expiry stay. Used only under [`Expect::Held`].
    Keep,
    /// The lease now has this token and lasts this long, whoever held it. This is not a delivery.
    Take(Token, Duration),
    /// Nobody holds the lease, and the count of deliveries is zero.
    Release(Wake),
}

/// When an instance that nobody holds is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// As soon as its inbox has a posted message or a due timer, be it there already or arriving later.
    OnMessage,
    /// At this time, or now if that is past. Messages do not bring it forward.
    At(Millis),
    /// Never: it is parked, and messages gather.
    Never,
}

/// When a task is next due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskStart {
    /// Nobody holds it, and it is due at this time, or now if that is past.
    At(Millis),
    /// It is leased under this token for this long.
    Leased(Token, Duration),
}

/// One item of a [`Change`]. Removing what is not there is no fault.
#[derive(Clone, Debug)]
pub enum Op {
    /// Writes a page, over any that has the key.
    PutPage(Key, Bytes),
    /// Writes a page. **Guard:** none has the key.
    InsertPage(Key, Bytes),
    /// Removes a page.
    RemovePage(Key),
    /// Adds a message. The backend gives it a key in group 0, above that of every message that the inbox
    /// held before this chunk and of those posted earlier in it. Timers do not count. Indexes may have
    /// gaps and need not start at 0, so one counter can serve a whole hub.
    Post(Bytes),
    /// Adds a timer, over any that has the key. The key's group, at least 1, is when it is due.
    SetTimer(Key, Bytes),
    /// Removes a message or a timer. The engine names only a posted message that it has read.
    RemoveMessage(Key),
    /// Adds a task, over any that has the key. One that starts leased has had one delivery, others none.
    /// It has no progress and is not cancelled, whatever it replaces.
    AddTask {
        /// The task's key.
        key: Key,
        /// Its queue.
        route: Route,
        /// Opaque bytes.
        body: Bytes,
        /// When it is due.
        start: TaskStart,
    },
    /// Extends a task's lease, under the same token or a new one, or with [`TaskStart::At`] hands it back.
    /// Handing it back takes one off its deliveries. A cancelled task stays cancelled.
    /// **Guard:** the task is there, and its lease has `token`.
    UpdateTask {
        /// The task's key.
        key: Key,
        /// The token it is held under.
        token: Token,
        /// New progress, or `None` to keep what is stored.
        progress: Option<Bytes>,
        /// When it is next due.
        start: TaskStart,
    },
    /// Removes a task. **Guard:** it is there, and its lease has this token.
    FinishTask(Key, Token),
    /// Marks a task as cancelled, which renewals and claims then report. Its lease and due time stay.
    /// **Guard:** it is there.
    CancelTask(Key),
    /// Removes a task, leased or not.
    RemoveTask(Key),
}

/// What became of a chunk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Written {
    /// All of it is stored.
    Applied {
        /// Whether [`Backend::inbox`](super::Backend::inbox) now has anything for the first change's
        /// instance. It is read only if [`Chunk::asks_for_waiting`], and may be true in doubt.
        waiting: bool,
    },
    /// None of it is stored. These are the positions of changes whose guards failed: at least one, and
    /// best all, which saves the engine a write for each. They index [`Chunk::changes`]. A guard in an op
    /// counts for its change.
    Refused(Vec<usize>),
}

impl Change {
    /// A change that only has a guard.
    pub fn new(instance: InstanceId, expect: Expect) -> Self {
        Self { instance, expect, head: Head::Keep, ops: Vec::new() }
    }

    /// Also updates the head.
    pub fn update(mut self, revision: Revision, state: Option<State>, lease: LeaseChange) -> Self {
        self.head = Head::Update(Update { revision, state, lease });
        self
    }

    /// Also deletes the head.
    pub fn delete(mut self) -> Self {
        self.head = Head::Delete;
        self
    }

    /// Also does `op`.
    pub fn op(mut self, op: Op) -> Self {
        self.ops.push(op);
        self
    }

    /// Also does all of `ops`.
    pub fn ops(mut self, ops: impl IntoIterator<Item = Op>) -> Self {
        self.ops.extend(ops);
        self
    }

    /// The lowest [`Key::group`] among the messages and timers that this change adds.
    pub fn first_arrival(&self) -> Option<Millis> {
        let groups = self.ops.iter().filter_map(|op| match op {
            Op::Post(_) => Some(0),
            Op::SetTimer(key, _) => Some(key.group),
            _ => None,
        });
        groups.min()
    }

    fn topics(&self) -> impl Iterator<Item = Topic> {
        let arrives = self.first_arrival().is_some();
        let queues_task = self.ops.iter().any(|op| {
            matches!(
                op,
                Op::AddTask { start: TaskStart::At(_), .. } | Op::UpdateTask { start: TaskStart::At(_), .. }
            )
        });
        let (queues_head, wakes_holder, status) = match &self.head {
            Head::Keep => (arrives, arrives, false),
            Head::Delete => (false, false, true),
            Head::Update(Update { state, lease, .. }) => {
                let queued = match lease {
                    LeaseChange::Release(Wake::At(_)) => true,
                    LeaseChange::Release(Wake::OnMessage) => state.as_ref().is_none_or(|state| state.open),
                    _ => false,
                };
                // Whoever held the lease learns from the hint that it may be gone.
                let seized = matches!(self.expect, Expect::Open | Expect::Revision(_));
                (queued, seized, state.as_ref().is_some_and(|state| state.listing.is_some()))
            }
        };
        let work = (queues_task || queues_head).then_some(Topic::WORK);
        let inbox = wakes_holder.then(|| Topic::inbox(&self.instance));
        [work, inbox, status.then(|| Topic::status(&self.instance))].into_iter().flatten()
    }
}

impl Op {
    /// The bytes that count against [`WriteLimits`](super::WriteLimits).
    pub fn size(&self) -> usize {
        match self {
            Self::PutPage(_, body)
            | Self::InsertPage(_, body)
            | Self::Post(body)
            | Self::SetTimer(_, body)
            | Self::AddTask { body, .. } => body.len(),
            _ => 0,
        }
    }
}

impl Chunk {
    /// A chunk of these changes.
    pub fn new(changes: impl IntoIterator<Item = Change>) -> Self {
        Self(changes.into_iter().collect())
    }

    /// The changes.
    pub fn changes(&self) -> &[Change] {
        &self.0
    }

    /// How many changes and ops it has.
    pub fn items(&self) -> usize {
        self.0.iter().map(|change| 1 + change.ops.len()).sum()
    }

    /// The bytes in all its bodies.
    pub fn size(&self) -> usize {
        self.ops().map(Op::size).sum()
    }

    /// Whether the writer will read [`Written::Applied::waiting`]: the first change keeps or takes a lease.
    pub fn asks_for_waiting(&self) -> bool {
        matches!(
            self.0.first(),
            Some(Change {
                head: Head::Update(Update { lease: LeaseChange::Keep | LeaseChange::Take(..), .. }),
                ..
            })
        )
    }

    /// Who should be woken once the chunk is applied.
    pub fn topics(&self) -> impl Iterator<Item = Topic> {
        self.0.iter().flat_map(Change::topics)
    }

    pub(super) fn ops(&self) -> impl Iterator<Item = &Op> {
        self.0.iter().flat_map(|change| &change.ops)
    }
}

impl From<Change> for Chunk {
    fn from(change: Change) -> Self {
        Self(Arc::new([change]))
    }
}
