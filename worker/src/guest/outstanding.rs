//! The work that this process's guests have been given, and the way to whoever waits for each piece.

use std::{collections::HashMap, sync::Arc};

use outlast_core::{
    InstanceId, Payload,
    engine::{
        Fault,
        entity::Outcome,
        guest::{Answer, Ticket},
    },
};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

/// Signals past this many wait for their turn.
const MOST_SIGNALS: usize = 4;

/// News for whoever waits for a guest.
pub(crate) enum Signal {
    /// The answer to a turn, or `None` if the guest lacks the version, and who waits for it to be committed.
    Answer(Option<Box<Answer>>, oneshot::Sender<Result<(), Fault>>),
    /// What a batch of operations did, or `None` if the guest could not run it, and who waits for the commit.
    Operated(Option<Box<Outcome>>, oneshot::Sender<Result<(), Fault>>),
    /// The work has been seen to, with this outcome.
    Settled(&'static str),
    /// An activity's heartbeat, and the progress that is stored after it.
    Beat(Payload),
}

/// How a guest with no ticket names its work: by the instance, and for an activity by the action's id.
pub(crate) type Alias = (InstanceId, Option<i32>);

/// The guests' limits are its bound.
#[derive(Clone, Default)]
pub(super) struct Outstanding(Arc<Mutex<Tables>>);

#[derive(Default)]
struct Tables {
    waiters: HashMap<Ticket, mpsc::Sender<Signal>>,
    /// Oldest first.
    aliases: HashMap<Alias, Vec<Ticket>>,
}

/// A place among the outstanding, until it is dropped.
pub(super) struct Entry {
    outstanding: Outstanding,
    pub(super) ticket: Ticket,
    alias: Alias,
    pub(super) signals: mpsc::Receiver<Signal>,
}

impl Outstanding {
    pub(super) fn enter(&self, ticket: Ticket, alias: Alias) -> Entry {
        let ((sender, signals), mut tables) = (mpsc::channel(MOST_SIGNALS), self.0.lock());
        tables.waiters.insert(ticket.clone(), sender);
        tables.aliases.entry(alias.clone()).or_default().push(ticket.clone());
        Entry { outstanding: self.clone(), ticket, alias, signals }
    }

    pub(super) fn waiter(&self, ticket: &Ticket) -> Option<mpsc::Sender<Signal>> {
        self.0.lock().waiters.get(ticket).cloned()
    }

    pub(super) fn known_as(&self, alias: &Alias) -> Vec<Ticket> {
        self.0.lock().aliases.get(alias).cloned().unwrap_or_default()
    }

    /// Tells the waiter, if it is in this process, and waits until it has given up its guest's room.
    pub(super) async fn settle(&self, ticket: &Ticket, outcome: &'static str) {
        if let Some(waiter) = self.waiter(ticket)
            && waiter.send(Signal::Settled(outcome)).await.is_ok()
        {
            waiter.closed().await;
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut tables = self.outstanding.0.lock();
        tables.waiters.remove(&self.ticket);
        if let Some(tickets) = tables.aliases.get_mut(&self.alias) {
            tickets.retain(|ticket| *ticket != self.ticket);
            if tickets.is_empty() {
                tables.aliases.remove(&self.alias);
            }
        }
    }
}
