//! The rules for guards, leases and due times, as code that any backend can call or copy.

use std::time::Duration;

use super::{Change, Expect, Head, LeaseChange, Millis, Op, Renewal, Revision, TaskStart, Token, Wake};

/// The fields of a head that guards and queues depend on. Store all of them with the head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeadSchedule {
    /// The revision last written.
    pub revision: Revision,
    /// [`State::open`](super::State::open), as last written.
    pub open: bool,
    /// The lease's token. It stays after the lease expires, until someone else takes it.
    pub token: Option<Token>,
    /// Whether it was released with [`Wake::OnMessage`], and has not been leased since.
    pub listening: bool,
    /// When it can be claimed. With `None` it is in no queue.
    pub due: Option<Millis>,
    /// Claims since its state was written or its lease released.
    pub deliveries: u32,
}

impl HeadSchedule {
    /// Whether `expect` holds for this head, or for none. It does not check the guards of ops.
    pub fn admits(head: Option<&Self>, expect: Expect) -> bool {
        match (expect, head) {
            (Expect::Any, _) | (Expect::Absent, None) => true,
            (Expect::Absent, Some(_)) | (_, None) => false,
            (Expect::Open, Some(head)) => head.open,
            (Expect::Revision(revision), Some(head)) => head.revision == revision,
            (Expect::Held(revision, token), Some(head)) => {
                head.revision == revision && head.token == Some(token)
            }
        }
    }

    /// Whether [`after`](Self::after) reads its `first_message` for this change: whether it releases the
    /// lease with [`Wake::OnMessage`]. If not, a backend may skip that read and pass `None`.
    pub fn needs_first_message(change: &Change) -> bool {
        matches!(&change.head, Head::Update(update) if update.lease == LeaseChange::Release(Wake::OnMessage))
    }

    /// The head after an admitted `change`. `first_message` is the lowest [`Key::group`](super::Key::group)
    /// in the inbox once the change's ops are applied, due or not. `None` comes back if there is no head.
    ///
    /// Below, the *time* of a posted message is now, and that of a timer is its group, even if that is past.
    ///
    /// | The change | `token` | `listening` | `due` |
    /// |---|---|---|---|
    /// | [`Head::Keep`] | Stays | Stays | If listening, the earlier of itself and the time of [`Change::first_arrival`] |
    /// | [`LeaseChange::Keep`] | Stays | Stays | Stays |
    /// | [`LeaseChange::Take`] | The new one | False | The [`expiry`](Self::expiry) |
    /// | [`Wake::OnMessage`] | None | True | The time of `first_message`, or none if the inbox is empty |
    /// | [`Wake::At`] | None | False | That time, or now if that is later |
    /// | [`Wake::Never`] | None | False | None |
    ///
    /// So removing a message under [`Head::Keep`] never makes the head due later. Every update sets
    /// `revision`. A new state sets `open`. A new state or a release sets `deliveries` to zero.
    pub fn after(
        head: Option<Self>,
        change: &Change,
        first_message: Option<Millis>,
        now: Millis,
    ) -> Option<Self> {
        let due_for = |group: Millis| if group == 0 { now } else { group };
        let update = match &change.head {
            Head::Delete => return None,
            Head::Update(update) => update,
            Head::Keep => {
                let mut head = head?;
                if let Some(arrival) = change.first_arrival().map(due_for).filter(|_| head.listening) {
                    head.due = Some(head.due.map_or(arrival, |due| due.min(arrival)));
                }
                return Some(head);
            }
        };
        let revision = update.revision;
        let blank = Self { revision, open: false, token: None, listening: false, due: None, deliveries: 0 };
        let mut head = Self { revision, ..head.unwrap_or(blank) };
        if let Some(state) = &update.state {
            (head.open, head.deliveries) = (state.open, 0);
        }
        match update.lease {
            LeaseChange::Keep => {}
            LeaseChange::Take(token, lease) => head.lease(token, lease, now),
            LeaseChange::Release(wake) => {
                (head.token, head.listening, head.deliveries) = (None, wake == Wake::OnMessage, 0);
                head.due = match wake {
                    Wake::OnMessage => first_message.map(due_for),
                    Wake::At(at) => Some(at.max(now)),
                    Wake::Never => None,
                };
            }
        }
        Some(head)
    }

    /// Leases a head like [`LeaseChange::Take`], and counts the delivery. The caller checks that it is due.
    pub fn claim(&mut self, token: Token, lease: Duration, now: Millis) {
        self.lease(token, lease, now);
        self.deliveries = self.deliveries.saturating_add(1);
    }

    /// Extends the lease if it has `token`.
    pub fn renew(&mut self, token: Token, lease: Duration, now: Millis) -> Renewal {
        if self.token != Some(token) {
            return Renewal::Lost;
        }
        self.lease(token, lease, now);
        Renewal::Held
    }

    fn lease(&mut self, token: Token, lease: Duration, now: Millis) {
        (self.token, self.listening, self.due) = (Some(token), false, Some(Self::expiry(lease, now)));
    }

    /// When a lease taken at `now` expires, rounded up to a whole millisecond.
    pub fn expiry(lease: Duration, now: Millis) -> Millis {
        (crate::Timestamp::from_millis(now) + lease).due_millis()
    }
}

/// The fields of a task that guards and queues depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TaskSchedule {
    /// The lease's token. It stays after the lease expires, until someone else takes it.
    pub token: Option<Token>,
    /// When it can be claimed.
    pub due: Millis,
    /// Claims that were not handed back.
    pub deliveries: u32,
    /// Whether [`Op::CancelTask`] has marked it. No method sets it: the backend does.
    pub cancelled: bool,
}

impl TaskSchedule {
    /// A task that [`Op::AddTask`] has just added.
    pub fn new(start: TaskStart, now: Millis) -> Self {
        match start {
            TaskStart::At(at) => Self { token: None, due: at.max(now), deliveries: 0, cancelled: false },
            TaskStart::Leased(token, lease) => Self {
                token: Some(token),
                due: HeadSchedule::expiry(lease, now),
                deliveries: 1,
                cancelled: false,
            },
        }
    }

    /// Whether the guard that `op` puts on its task holds for this task, or for none. It is true of any op
    /// that puts none on a task, so it does not check [`Op::InsertPage`].
    pub fn admits(task: Option<&Self>, op: &Op) -> bool {
        match op {
            Op::UpdateTask { token, .. } | Op::FinishTask(_, token) => {
                task.is_some_and(|task| task.token == Some(*token))
            }
            Op::CancelTask(_) => task.is_some(),
            _ => true,
        }
    }

    /// Applies an admitted [`Op::UpdateTask`], except for its progress. `deliveries` never falls below zero.
    pub fn update(&mut self, start: TaskStart, now: Millis) {
        let Self { token, due, .. } = Self::new(start, now);
        (self.token, self.due) = (token, due);
        if token.is_none() {
            self.deliveries = self.deliveries.saturating_sub(1);
        }
    }

    /// Leases a task, and counts the delivery. The caller checks that it is due.
    pub fn claim(&mut self, token: Token, lease: Duration, now: Millis) {
        self.update(TaskStart::Leased(token, lease), now);
        self.deliveries = self.deliveries.saturating_add(1);
    }

    /// Extends the lease if it has `token`.
    pub fn renew(&mut self, token: Token, lease: Duration, now: Millis) -> Renewal {
        if self.token != Some(token) {
            return Renewal::Lost;
        }
        self.update(TaskStart::Leased(token, lease), now);
        if self.cancelled { Renewal::Cancelled } else { Renewal::Held }
    }
}
