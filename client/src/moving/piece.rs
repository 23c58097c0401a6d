//! What a hub is copied in: bounded pieces of one instance each. Their numbers are the format of an export.

use minicbor::{Decode, Encode};
use outlast_core::{
    InstanceId,
    backend::{Entry, Key, Millis, Revision, State, StoredInstance, StoredTask, Wake},
    engine::{check_unsealed, moving},
};
use uuid::Uuid;

use super::MoveError;

/// Part of what lies under one id. Its pieces follow each other, with pages, inbox and tasks in key order.
#[derive(Debug, Encode, Decode)]
pub(super) struct Piece {
    #[n(0)]
    pub(super) id: InstanceId,
    /// In each piece, except those of the roster, which has none.
    #[n(1)]
    pub(super) head: Option<Head>,
    #[n(2)]
    pub(super) items: Vec<Item>,
    #[n(3)]
    pub(super) is_first: bool,
    #[n(4)]
    pub(super) is_last: bool,
}

#[derive(Clone, Debug, Encode, Decode)]
pub(super) struct Head {
    #[n(0)]
    pub(super) revision: i64,
    #[cbor(n(1), with = "minicbor::bytes")]
    record: Vec<u8>,
}

#[derive(Debug, Encode, Decode)]
pub(super) struct Item {
    #[n(0)]
    pub(super) kind: Kind,
    #[n(1)]
    key: (i64, i64),
    #[cbor(n(2), with = "minicbor::bytes")]
    pub(super) body: Vec<u8>,
}

#[derive(Clone, Debug, Encode, Decode)]
pub(super) enum Kind {
    #[n(0)]
    Page,
    /// It has no key, since each store numbers its own.
    #[n(1)]
    Message,
    #[n(2)]
    Timer,
    #[n(3)]
    Task(#[n(0)] Task),
}

/// A task's lease is left behind: whoever held it has stopped, and must not be able to use it.
#[derive(Clone, Debug, Encode, Decode)]
pub(super) struct Task {
    #[n(0)]
    pub(super) route: String,
    #[n(1)]
    pub(super) due: Millis,
    #[n(2)]
    pub(super) deliveries: u32,
    #[n(3)]
    pub(super) is_cancelled: bool,
    #[cbor(n(4), with = "minicbor::bytes")]
    pub(super) progress: Option<Vec<u8>>,
}

impl Head {
    pub(super) fn of(stored: &StoredInstance) -> Self {
        Self { revision: stored.revision.0, record: stored.record.to_vec() }
    }

    /// Its route, its listing and when it is due, which no store gives back, and which all follow from the record.
    pub(super) fn place(&self, id: &InstanceId) -> Result<(State, Wake), MoveError> {
        let stored = StoredInstance::new(id.clone(), Revision(self.revision), self.record.clone().into());
        moving::place(&stored).map_err(|fault| MoveError::unreadable(id, &fault))
    }
}

impl Item {
    fn new(kind: Kind, key: Key, body: &[u8]) -> Self {
        Self { kind, key: (key.group, key.index), body: body.to_vec() }
    }

    pub(super) fn page(entry: &Entry) -> Self {
        Self::new(Kind::Page, entry.key, &entry.body)
    }

    pub(super) fn of_inbox(entry: &Entry) -> Self {
        match entry.key.group {
            0 => Self::new(Kind::Message, Key::MIN, &entry.body),
            _ => Self::new(Kind::Timer, entry.key, &entry.body),
        }
    }

    pub(super) fn task(stored: &StoredTask) -> Self {
        let task = Task {
            route: stored.route.as_str().to_owned(),
            due: stored.schedule.due,
            deliveries: stored.schedule.deliveries,
            is_cancelled: stored.schedule.cancelled,
            progress: stored.progress.as_deref().map(<[u8]>::to_vec),
        };
        Self::new(Kind::Task(task), stored.key, &stored.body)
    }

    pub(super) fn key(&self) -> Key {
        Key::new(self.key.0, self.key.1)
    }
}

impl Piece {
    /// Fails if it cannot be put into a store whose items hold `most` bytes.
    pub(super) fn check(&self, most: usize) -> Result<(), MoveError> {
        if let Some(head) = self.head.as_ref().filter(|_| self.is_first) {
            head.place(&self.id)?;
        }
        for item in &self.items {
            let progress = if let Kind::Task(task) = &item.kind { task.progress.as_ref() } else { None };
            // What a codec failed to decode is only a stand-in for the body.
            for body in progress.into_iter().chain([&item.body]) {
                check_unsealed("an item", body).map_err(|fault| MoveError::unreadable(&self.id, &fault))?;
            }
            if item.body.len() > most {
                return Err(MoveError::TooLarge { id: self.id.clone(), size: item.body.len(), most });
            }
        }
        Ok(())
    }
}

/// How much a hub holds, or how much of it has been handled so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Totals {
    /// Instances of orchestrations.
    pub instances: u64,
    /// Schedules.
    pub schedules: u64,
    /// Entities.
    pub entities: u64,
    /// Events and results that wait in inboxes.
    pub messages: u64,
    /// Timers that have not fired.
    pub timers: u64,
    /// Queued activities, and the engine's own errands.
    pub tasks: u64,
    /// The bytes in all records, histories and other bodies.
    pub bytes: u64,
}

impl Totals {
    pub(super) fn add(&mut self, piece: &Piece) {
        if let Some(head) = piece.head.as_ref().filter(|_| piece.is_first) {
            self.bytes += head.record.len() as u64;
            match &piece.id {
                id if id.is_of_schedule() => self.schedules += 1,
                id if id.is_of_entity() => self.entities += 1,
                _ => self.instances += 1,
            }
        }
        for item in &piece.items {
            self.bytes += item.body.len() as u64;
            match item.kind {
                Kind::Page => {}
                Kind::Message => self.messages += 1,
                Kind::Timer => self.timers += 1,
                Kind::Task(_) => self.tasks += 1,
            }
        }
    }

    pub(super) fn heads(&self) -> u64 {
        self.instances + self.schedules + self.entities
    }
}

/// What a faithful copy may differ in.
#[derive(Clone, Copy)]
pub(super) struct Leeway {
    /// A store makes a task that is overdue due now, so all times up to this one are alike.
    pub(super) overdue_at: Millis,
    pub(super) keeps_deliveries: bool,
}

impl Leeway {
    pub(super) const NONE: Self = Self { overdue_at: 0, keeps_deliveries: true };
}

/// A running SHA-1 hash, which guards against accidents and not against forgery.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Digest(pub(super) Uuid);

impl Digest {
    pub(super) fn add_bytes(&mut self, bytes: &[u8]) {
        self.0 = Uuid::new_v5(&self.0, bytes);
    }

    /// It does not depend on where one piece ends and the next begins.
    pub(super) fn add(&mut self, piece: &Piece, leeway: Leeway) {
        if piece.is_first {
            self.add_bytes(&encode(&(&piece.id, &piece.head)));
        }
        for item in &piece.items {
            let mut kind = item.kind.clone();
            if let Kind::Task(task) = &mut kind {
                task.due = task.due.max(leeway.overdue_at);
                task.deliveries *= u32::from(leeway.keeps_deliveries);
            }
            self.add_bytes(&encode(&(kind, item.key)));
            self.add_bytes(&item.body);
        }
    }
}

pub(super) fn encode(value: &impl Encode<()>) -> Vec<u8> {
    minicbor::to_vec(value).expect("a vector takes any write, and no part of a piece refuses to encode")
}
