//! Has a guest run one leased activity, and keeps its timeouts.

use std::time::Duration;

use outlast_core::{
    Failure, HistoryEvent, Timestamp,
    backend::StoredTask,
    engine::{
        Fault,
        guest::{TaskTicket, Ticket, roster::Kind},
        meters,
        route::Address,
    },
};
use tokio::time::Instant;

use super::{Parting, Pool, Signal, Visit, Work};
use crate::{activity::Call, lease::Kept, worker::Shared};

pub(crate) async fn run_task(
    shared: &Shared,
    pool: &Pool,
    stored: &StoredTask,
    kept: &Kept,
    Call { execution, event, terms }: Call,
) -> Result<(), Fault> {
    let store = &shared.store;
    let token = stored.schedule.token.ok_or(Fault::Lost)?;
    let ticket = TaskTicket::new(stored.instance.clone(), token, execution, stored.key.index as u32);
    let HistoryEvent::ActivityScheduled { name, timeout, heartbeat_timeout, progress, .. } = &event else {
        let failure = Failure::new(Failure::UNREADABLE, "the task does not refer to an activity");
        return ticket.finish(store, Err(failure.permanent())).await;
    };
    let Some(chair) = Address::of(&stored.route).and_then(|address| pool.seat(Kind::Activity, address))
    else {
        return Ticket::Task(ticket).hand_back(store, Timestamp::EPOCH).await;
    };
    let alias = (stored.instance.clone(), event.action_id());
    if !chair.returns_tickets() && !pool.await_namesakes(shared, kept, &chair, &alias).await {
        return Ticket::Task(ticket).hand_back(store, Timestamp::EPOCH).await;
    }
    let mut visit = Visit::new(shared, pool, kept, chair, Ticket::Task(ticket.clone()), alias);
    let work = Work::Activity { ticket: &ticket, call: &event, terms: &terms };
    let mut parted = visit.offer(work, stored.schedule.deliveries).await.err();

    let began = Instant::now();
    let (mut last_beat, mut progress) =
        (began, TaskTicket::heard(stored).unwrap_or_else(|| progress.clone()));
    let after = |since: Instant, limit: Option<Duration>| since.checked_add(limit?);
    let silence = heartbeat_timeout.iter().chain(&pool.patience).min().copied();
    let failure = loop {
        let deadline = after(began, *timeout).into_iter().chain(after(last_beat, silence)).min();
        match if let Some(parting) = parted.take() { Err(parting) } else { visit.next(deadline).await } {
            Ok(Signal::Settled(outcome)) => {
                meters::activity(name, outcome, began.elapsed());
                return Ok(());
            }
            Ok(Signal::Beat(stored)) => (last_beat, progress) = (Instant::now(), stored),
            Ok(_) => {}
            Err(Parting::Lost) => return Ok(()),
            Err(Parting::Left) => return visit.take_back().await,
            Err(Parting::Unfit(reason)) => break Failure::new(Failure::INVALID, reason).permanent(),
            Err(Parting::Late) if deadline == after(began, *timeout) => {
                let limit = timeout.unwrap_or_default();
                break Failure::new(
                    Failure::TIMEOUT,
                    format!("activity {name:?} ran past its timeout of {limit:?}"),
                );
            }
            // A heartbeat that went to another process shows only in the progress.
            Err(Parting::Late) => {
                let stored = ticket.progress(store).await?;
                if std::mem::replace(&mut progress, stored) == progress {
                    let Some(limit) = heartbeat_timeout.filter(|&limit| Some(limit) == silence) else {
                        return visit.take_back().await;
                    };
                    break Failure::new(
                        Failure::TIMEOUT,
                        format!("activity {name:?} had no heartbeat for {limit:?}"),
                    );
                }
                last_beat = Instant::now();
            }
        }
    };
    drop(visit);
    meters::activity(name, "failed", began.elapsed());
    ticket.finish(store, Err(failure)).await
}
