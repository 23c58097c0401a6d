//! One piece of work while it is with a guest: sending it, waiting, and taking it back if no answer comes.

use std::{future::pending, time::Duration};

use outlast_core::{
    Timestamp,
    engine::{
        Fault,
        guest::{GuestTurn, Ticket},
    },
};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Chair, Pool, Signal, Work,
    outstanding::{Alias, Entry},
};
use crate::{lease::Kept, worker::Shared};

/// How soon to look whether another process has had the answer, while the guest's room is needed.
const FIRST_LOOK: Duration = Duration::from_millis(20);

pub(crate) struct Visit<'a> {
    shared: &'a Shared,
    kept: &'a Kept,
    // Before the entry, so that the room is free by the time that the entry is seen to close.
    chair: Chair,
    entry: Entry,
    began: Instant,
}

/// Why a visit ended with no signal.
pub(crate) enum Parting {
    /// The lease has passed on, or another process has had the answer.
    Lost,
    /// The guest has gone, or this worker stops.
    Left,
    /// The deadline has passed.
    Late,
    /// The work cannot be sent, for this reason.
    Unfit(String),
}

impl<'a> Visit<'a> {
    pub(crate) fn new(
        shared: &'a Shared,
        pool: &Pool,
        kept: &'a Kept,
        chair: Chair,
        ticket: Ticket,
        alias: Alias,
    ) -> Self {
        Self { shared, kept, chair, entry: pool.outstanding.enter(ticket, alias), began: Instant::now() }
    }

    pub(crate) async fn offer(&self, work: Work<'_>, deliveries: u32) -> Result<(), Parting> {
        tokio::select! {
            biased;
            parting = parted(self.shared, self.kept, &self.chair) => Err(parting),
            offered = self.chair.guest().offer(work, deliveries) => offered.map_err(Parting::Unfit),
        }
    }

    pub(crate) async fn next(&mut self, deadline: Option<Instant>) -> Result<Signal, Parting> {
        let Self { shared, kept, chair, entry: Entry { ticket, signals, .. }, began } = self;
        let late = async {
            match deadline {
                Some(deadline) => sleep_until(deadline).await,
                None => pending().await,
            }
        };
        // A renewal finds this out too, but only after seconds.
        let answered_elsewhere = async {
            loop {
                sleep((began.elapsed() / 2).max(FIRST_LOOK)).await;
                if chair.is_needed() && !ticket.is_good(&shared.store).await.unwrap_or(true) {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            Some(signal) = signals.recv() => Ok(signal),
            parting = parted(shared, kept, chair) => Err(parting),
            () = late => Err(Parting::Late),
            () = answered_elsewhere => Err(Parting::Lost),
        }
    }

    /// Has the work delivered again. That counts against it, unless the cause is that this worker stops.
    pub(crate) async fn take_back(self) -> Result<(), Fault> {
        let (shared, ticket) = (self.shared, self.entry.ticket.clone());
        drop(self);
        if shared.stopping.is_cancelled() {
            ticket.hand_back(&shared.store, Timestamp::EPOCH).await
        } else {
            ticket.forfeit(&shared.store).await
        }
    }
}

async fn parted(shared: &Shared, kept: &Kept, chair: &Chair) -> Parting {
    tokio::select! {
        biased;
        () = kept.lost.cancelled() => Parting::Lost,
        () = chair.gone().cancelled() => Parting::Left,
        () = shared.grace_over.cancelled() => Parting::Left,
    }
}

impl Pool {
    /// Waits until no activity is outstanding that has the same id, as one of an earlier execution can. A result
    /// with no ticket could be for either. Gives `false` if the work must go back instead.
    pub(super) async fn await_namesakes(
        &self,
        shared: &Shared,
        kept: &Kept,
        chair: &Chair,
        alias: &Alias,
    ) -> bool {
        while let Some(waiter) =
            self.outstanding.known_as(alias).iter().find_map(|it| self.outstanding.waiter(it))
        {
            tokio::select! {
                () = waiter.closed() => {}
                _ = parted(shared, kept, chair) => return false,
            }
        }
        true
    }

    /// Waits until no earlier turn of the instance is outstanding. An answer with no ticket could be for either.
    pub(crate) async fn await_earlier(&self, turn: &GuestTurn) {
        for ticket in self.outstanding.known_as(&(turn.ticket().instance.clone(), None)) {
            if matches!(&ticket, Ticket::Turn(earlier) if turn.follows(earlier)) {
                self.outstanding.settle(&ticket, "completed").await;
            } else if let Some(waiter) = self.outstanding.waiter(&ticket) {
                waiter.closed().await;
            }
        }
    }
}
