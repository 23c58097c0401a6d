//! Reads a turn for a guest to run, and makes its answer into a turn to commit.

use std::time::Duration;

use super::{Answer, Script, TurnTicket, Unfit};
use crate::{
    Failure, HistoryEvent, Timestamp,
    backend::Op,
    commit::{Intake, Owner, Turn},
    format::{Record, codec, keys},
    history::{HistoryReader, Position},
    store::Fault,
};

/// SDKs seed their ids with the turn's clock, which some keep only to this precision.
const TICK: Duration = Duration::from_millis(1);

/// A turn that waits for a guest's answer.
#[derive(Debug)]
pub struct GuestTurn {
    ticket: TurnTicket,
    script: Script,
    /// How many of the script's events are from earlier turns.
    past: usize,
    /// How many of them, at the end, come from the inbox.
    news: usize,
    removals: Vec<Op>,
    /// What records the outcomes of earlier executions.
    notes: Vec<HistoryEvent>,
    /// The clock of the turn that handed over to this execution.
    began_at: Option<Timestamp>,
}

impl GuestTurn {
    /// Reads the next turn of a claimed instance. If there is nothing in it for the code, it sees to the turn by
    /// itself, and gives `None`.
    pub async fn open(owner: &mut Owner, now: Timestamp) -> Result<Option<Self>, Fault> {
        // The room for one result is for removing the ticket.
        let mut intake = Intake::read(owner, 1).await?;
        intake.separate_events(&owner.record);
        let notes = intake.take_notes();
        let at = now.max(intake.not_before()).max(owner.record.updated_at + TICK);
        let ticket = TurnTicket::new(owner, at, intake.extent());
        let (news, removals) = intake.into_news();
        if news.contains(&HistoryEvent::CancelRequested {}) {
            // The protocol has no way to tell the code.
            let aborted = HistoryEvent::Aborted { at, failure: Failure::cancelled("the instance") };
            return owner.end(aborted).await.map(|()| None);
        }
        let turn = Self { notes, ..Self::read(owner, ticket, news, removals).await? };
        if turn.news > 0 || owner.record.fresh || owner.record.is_due {
            return Ok(Some(turn));
        }
        let next = Record { stall: None, ..owner.record.clone() };
        owner.append(next, turn.notes, turn.removals, &[], false).await.map(|_| None)
    }

    /// Reads the turn of `ticket` again, unless the inbox has changed under it.
    pub async fn reopen(owner: &Owner, ticket: TurnTicket) -> Result<Option<Self>, Fault> {
        let Some(mut intake) = Intake::read_again(owner, ticket.extent).await? else { return Ok(None) };
        let notes = intake.take_notes();
        let (news, removals) = intake.into_news();
        Ok(Some(Self { notes, ..Self::read(owner, ticket, news, removals).await? }))
    }

    async fn read(
        owner: &Owner,
        ticket: TurnTicket,
        news: Vec<HistoryEvent>,
        removals: Vec<Op>,
    ) -> Result<Self, Fault> {
        let Record { execution, log, .. } = &owner.record;
        let history = HistoryReader::new(&owner.store, &owner.id, *execution, log, Position::default());
        let mut script = Script::new(history.rest().await?);
        let (past, before_news) = (script.begin_turn(ticket.at), script.events().len());
        for event in news {
            // A guest's numbers repeat, so a late or second outcome could pass for that of another attempt.
            let is_wanted = match event.ended_step() {
                Some(step) => script.is_open(step),
                None => matches!(event, HistoryEvent::EventRaised { .. }),
            };
            if is_wanted {
                script.push(event);
            }
        }
        Ok(Self {
            ticket,
            past,
            news: script.events().len() - before_news,
            script,
            removals,
            notes: Vec::new(),
            began_at: owner.record.began_at,
        })
    }

    /// What stands for this turn.
    pub fn ticket(&self) -> &TurnTicket {
        &self.ticket
    }

    /// The history with this turn at its end, and how many of its events are from earlier turns.
    pub fn script(&self) -> (&Script, usize) {
        (&self.script, self.past)
    }

    /// Whether the turn of `ticket` has been committed before this one.
    pub fn follows(&self, ticket: &TurnTicket) -> bool {
        let mut past = self.script.events()[..self.past].iter().rev();
        self.began_at == Some(ticket.at)
            || past.any(|event| *event == HistoryEvent::TurnStarted { at: ticket.at })
    }

    /// Leaves the ticket with the instance, for an SDK that sends none back.
    pub async fn post_ticket(&mut self, owner: &Owner) -> Result<(), Fault> {
        self.ticket.is_posted = true;
        let post = owner.fenced()?.op(Op::PutPage(keys::TICKET, codec::encode(&self.ticket)));
        if owner.store.applied(post).await? { Ok(()) } else { Err(Fault::Lost) }
    }

    /// The turn to commit.
    pub fn answered(self, record: &Record, answer: Answer) -> Result<Turn, Unfit> {
        let Self { ticket, script, news, mut removals, notes: mut events, .. } = self;
        answer.check()?;
        let (custom_status, tags) = (answer.custom_status.clone(), answer.tags(record)?);
        events.push(HistoryEvent::TurnStarted { at: ticket.at });
        events.extend(answer.remarks(&script)?);
        events.extend_from_slice(&script.events()[script.events().len() - news..]);
        answer.record(&script, record, &mut events);
        removals.extend(ticket.is_posted.then_some(Op::RemovePage(keys::TICKET)));
        let (custom_status, lapses) = (Some(custom_status), Vec::new());
        let has_open_calls = script.open_steps().chain(&events).any(|event| {
            matches!(event, HistoryEvent::ActivityScheduled { .. } | HistoryEvent::EntityCalled { .. })
        });
        Ok(Turn {
            at: ticket.at,
            events,
            removals,
            custom_status,
            tags,
            has_locals: false,
            has_open_calls,
            late_results: 0,
            lapses,
            mailbox: Default::default(),
        })
    }
}
