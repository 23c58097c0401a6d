//! Has a guest run a held instance's turn, and commits the answer, in whichever process that arrives.

use std::{sync::Arc, time::Duration};

use outlast_core::engine::{
    Fault,
    guest::{GuestTurn, Ticket, TurnTicket, Unfit, roster::Kind},
    meters,
};
use tokio::time::Instant;

use super::hold::{Hold, Stop};
use crate::{
    guest::{Parting, Pool, Signal, Visit, Work},
    lease::Grant,
    worker::Shared,
};

/// How long a guest that stays connected may keep a turn. Some SDKs drop one without a word.
const PATIENCE: Duration = Duration::from_secs(120);

impl Hold {
    pub(super) async fn host(&mut self, pool: &Pool, deliveries: u32) -> Result<(), Stop> {
        let record = self.owner.record();
        let Some(chair) = pool.seat(Kind::Orchestration, record.address()) else {
            return Ok(self.settle(false).await?);
        };
        if !record.fresh && !record.is_guest {
            pool.roster.correct(record.address()).await?;
            return Err(Stop::Stall(
                "Rust began this execution, and no other language can replay it".to_owned(),
            ));
        }
        let now = self.shared.store.now().max(self.store_time());
        let Some(mut turn) = GuestTurn::open(&mut self.owner, now).await? else {
            return Ok(self.settle(false).await?);
        };
        if !chair.returns_tickets() {
            pool.await_earlier(&turn).await;
            turn.post_ticket(&self.owner).await?;
        }
        let (ticket, alias) = (Ticket::Turn(turn.ticket().clone()), (self.owner.id().clone(), None));
        let (mut visit, began) =
            (Visit::new(&self.shared, pool, &self.kept, chair, ticket, alias), Instant::now());
        let signal = match visit.offer(Work::Turn(&turn, self.owner.record()), deliveries).await {
            Ok(()) => visit.next(Some(began + PATIENCE)).await,
            Err(parting) => Err(parting),
        };
        if let Err(Parting::Left | Parting::Late) = signal {
            return Ok(visit.take_back().await?);
        }
        drop(visit);
        match signal {
            Ok(signal) => self.take_answer(turn, signal, began).await,
            Err(Parting::Unfit(reason)) => {
                tracing::warn!(instance = %self.owner.id(), reason, "the instance is stalled");
                Ok(self.owner.stall(reason, None).await?)
            }
            Err(_) => Ok(()),
        }
    }

    async fn take_answer(&mut self, turn: GuestTurn, signal: Signal, began: Instant) -> Result<(), Stop> {
        let Signal::Answer(answer, done) = signal else { return Ok(()) };
        let answered = match answer {
            Some(answer) => turn.answered(self.owner.record(), *answer),
            None => Err(Unfit::version(turn.script().0)),
        };
        let turn = answered.map_err(|unfit| Stop::Stall(unfit.to_string()))?;
        if !turn.is_closing() {
            self.check_history(&turn)?;
        }
        let committed = self.owner.commit(turn, &[], false).await.map(drop);
        let _ = done.send(committed.clone().or_else(too_late));
        committed?;
        meters::turn(&self.owner.record().name, began.elapsed());
        Ok(self.settle(false).await?)
    }
}

/// Commits the answer to a turn that another process gave out, under that one's lease.
pub(crate) async fn adopt(shared: Arc<Shared>, ticket: TurnTicket, signal: Signal) {
    let grant = Grant { token: Ticket::Turn(ticket.clone()).lease().token, asked_at: Instant::now() };
    let reopen = async {
        let owner = ticket.owner(&shared.store).await?.ok_or(Fault::Lost)?;
        let Some(turn) = GuestTurn::reopen(&owner, ticket.clone()).await? else {
            Ticket::Turn(ticket.clone()).forfeit(&shared.store).await?;
            return Err(Fault::Lost);
        };
        Ok((Hold::new(shared.clone(), owner, grant, shared.store.now()), turn))
    };
    match (reopen.await, signal) {
        (Ok((mut hold, turn)), signal) => {
            if let Err(stop) = hold.take_answer(turn, signal, grant.asked_at).await {
                hold.stop(stop).await;
            }
        }
        (Err(fault), Signal::Answer(_, done)) => drop(done.send(too_late(fault))),
        (Err(_), _) => {}
    }
}

fn too_late(fault: Fault) -> Result<(), Fault> {
    if matches!(fault, Fault::Lost) { Ok(()) } else { Err(fault) }
}
