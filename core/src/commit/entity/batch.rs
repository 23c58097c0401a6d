//! Reads a batch of an entity's operations for its code, wherever that runs, and commits what they did.

use super::{
    front::{Front, Verdict},
    state,
};
use crate::{
    DeadLetter, DeadLetterCause, Failure, HistoryEvent, Payload, Timestamp, UnreadEvent, Uuid,
    commit::{
        Owner,
        dispatch::Outbox,
        guest::{Action, Imprint, TurnTicket},
    },
    dead_letter::Kind,
    entity::{Mail, Request},
    format::{Chore, Record},
    history::{Log, Position},
    limits::PAYLOAD_BYTES,
    store::Fault,
};

/// How many writes one claim makes for messages that need no code, before it lets other work have its slot.
const MOST_ROUNDS: usize = 64;
/// After this many deliveries without an outcome, the operations of a batch run one at a time.
const SUSPICIOUS: u32 = 2;

/// Operations that wait for their outcome. Nothing has been written of them.
#[derive(Debug)]
pub struct Batch {
    ticket: TurnTicket,
    state: Payload,
    front: Front,
    deliveries: u32,
    /// The places of the operations that no release has ever registered.
    unknown: Vec<usize>,
    /// The places of those that only read.
    read_only: Vec<usize>,
}

/// What the operations of a batch did. None of it has been checked against the limits.
#[derive(Debug, Default)]
pub struct Outcome {
    /// One for each operation, in order. If one has stalled the entity, they stop before it.
    pub results: Vec<Result<Payload, Failure>>,
    /// The state after the last. If it is absent, the entity has none.
    pub state: Payload,
    /// The signals and starts of those that did not fail, in order. Any other action is left out.
    pub actions: Vec<Action>,
}

impl Batch {
    /// Sees to a claimed entity's messages up to its next operations. If there are none, it releases the entity.
    ///
    /// An operation that has been delivered more than `most` times fails without running.
    pub async fn open(
        owner: &mut Owner,
        now: Timestamp,
        mut deliveries: u32,
        most: u32,
    ) -> Result<Option<Self>, Fault> {
        for _ in 0..MOST_ROUNDS {
            let Some(mut front) = Front::read(owner, now, None).await? else { break };
            let mail = match std::mem::replace(&mut front.verdict, Verdict::Run) {
                Verdict::Run if deliveries > most.min(SUSPICIOUS) && front.requests.len() > 1 => {
                    let mut next = Record { stall: None, ..owner.record.clone() };
                    next.entity.get_or_insert_default().suspects = front.requests.len() as u32;
                    owner.write(Some(next), Vec::new(), true).await?;
                    deliveries = 1;
                    continue;
                }
                Verdict::Run if deliveries > most => {
                    front.standing.suspects = 0;
                    let text = format!("the operation was delivered {most} times without an outcome");
                    let failure = Failure::new(Failure::TOO_MANY_DELIVERIES, text);
                    let cause = DeadLetterCause::OperationFailed;
                    front.requests.pop().and_then(|request| conclude(owner, &request, Err(failure), cause))
                }
                Verdict::Run => return Self::new(owner, front, deliveries).await.map(Some),
                Verdict::Lock(holder, rest) => front.lock(owner, holder, rest).await?,
                Verdict::Release => front.release(),
                Verdict::Wait | Verdict::Schedule(_) => front.fit(owner).await.map(|()| None)?,
                Verdict::Drop | Verdict::Sweep(_) => None,
            };
            owner.take_in(front, mail.into_iter().map(HistoryEvent::mail).collect(), true).await?;
            if !owner.is_held() {
                return Ok(None);
            }
            deliveries = 1;
        }
        let unstalled = owner.record.stall.as_ref().map(|_| Record { stall: None, ..owner.record.clone() });
        owner.write(unstalled, Vec::new(), false).await.map(|()| None)
    }

    /// Reads the batch of `ticket` again, unless the inbox has changed under it.
    pub async fn reopen(owner: &Owner, ticket: &TurnTicket) -> Result<Option<Self>, Fault> {
        match Front::read(owner, ticket.at, Some(ticket.extent)).await? {
            Some(front) if front.verdict == Verdict::Run && front.extent == ticket.extent => {
                Self::new(owner, front, 1).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    async fn new(owner: &Owner, front: Front, deliveries: u32) -> Result<Self, Fault> {
        let state = state::load(&owner.store, &owner.id, &owner.record).await?;
        let ticket = TurnTicket::new(owner, front.at, front.extent);
        Ok(Self { ticket, state, front, deliveries, unknown: Vec::new(), read_only: Vec::new() })
    }

    /// What stands for this batch.
    pub fn ticket(&self) -> &TurnTicket {
        &self.ticket
    }

    /// How often its first operation has been delivered.
    pub fn deliveries(&self) -> u32 {
        self.deliveries
    }

    /// The state before the first operation.
    pub fn state(&self) -> &Payload {
        &self.state
    }

    /// The operations, in order.
    pub fn requests(&self) -> &[Request] {
        &self.front.requests
    }

    /// Says that the operation at `place` fails because no release has ever registered it.
    pub fn note_unknown(&mut self, place: usize) {
        self.unknown.push(place);
    }

    /// Says that the operation at `place` has neither set the state nor sent anything.
    pub fn note_read_only(&mut self, place: usize) {
        self.read_only.push(place);
    }

    /// The same for an SDK's only operation, if `outcome` shows it. Of several, it does not say which did what.
    pub fn infer_read_only(&mut self, outcome: &Outcome) {
        if outcome.results.len() == 1 && outcome.state == self.state && outcome.actions.is_empty() {
            self.note_read_only(0);
        }
    }

    /// The outcome in which every operation fails, and nothing changes.
    pub fn failed(&self, failure: Failure) -> Outcome {
        let results = vec![Err(failure); self.front.requests.len()];
        Outcome { results, state: self.state.clone(), actions: Vec::new() }
    }

    /// Commits the batch and sends out what it did. It keeps the lease only if it `may_keep` it and more is waiting.
    /// The operations that have no result stay in line.
    pub async fn commit(
        mut self,
        owner: &mut Owner,
        mut outcome: Outcome,
        may_keep: bool,
    ) -> Result<(), Fault> {
        if outcome.results.is_empty() {
            return Ok(());
        }
        self.front.truncate(outcome.results.len());
        // Only a guest can get this far with such a state, and it does not say which operation made it.
        if let Err(invalid) = outcome.state.check(format_args!("the state of {:?}", owner.id), PAYLOAD_BYTES)
        {
            outcome = self.failed(invalid.into());
        }
        let Self { mut front, state: before, unknown, read_only, .. } = self;
        if outcome.state != before {
            front.pages = front.standing.set_state(&owner.store, owner.record.execution, outcome.state);
        }
        front.standing.suspects = front.standing.suspects.saturating_sub(1);
        // Before the replies, so that a caller's next operation comes after whatever this one has sent.
        let mut events: Vec<_> =
            outcome.actions.into_iter().filter_map(|action| event(owner, action)).collect();
        for (place, (request, result)) in front.requests.iter().zip(outcome.results).enumerate() {
            let cause = if unknown.contains(&place) {
                DeadLetterCause::UnknownOperation
            } else {
                DeadLetterCause::OperationFailed
            };
            let mail = conclude(owner, request, result, cause).map(|mail| match mail {
                Mail::DeadLetter(letter, _) => Mail::DeadLetter(letter, place as u32),
                Mail::Reply(caller, Ok(output)) if read_only.contains(&place) => {
                    Mail::Reading(caller, output)
                }
                other => other,
            });
            events.extend(mail.map(HistoryEvent::mail));
        }
        owner.take_in(front, events, may_keep).await
    }
}

/// A call gets its reply. Nobody waits for a signal, so one that has failed becomes a dead letter with this `cause`.
pub(super) fn conclude(
    owner: &Owner,
    request: &Request,
    result: Result<Payload, Failure>,
    cause: DeadLetterCause,
) -> Option<Mail> {
    let Some(caller) = request.caller() else {
        let (failure, signal) =
            (result.err()?, UnreadEvent::new(request.operation.clone(), request.input.clone()));
        let letter =
            DeadLetter::event(&owner.id, signal, cause, format!("{}: {}", failure.kind(), failure.message()));
        let letter = DeadLetter { kind: Kind::Signal, sender: request.sender().cloned(), ..letter };
        return Some(Mail::DeadLetter(Box::new(letter), 0));
    };
    let checked = |output: Payload| {
        output.check(format_args!("the result of operation {:?}", request.operation), PAYLOAD_BYTES)?;
        Ok(output)
    };
    Some(Mail::Reply(caller.clone(), result.and_then(checked)))
}

fn event(owner: &Owner, mut action: Action) -> Option<HistoryEvent> {
    match &mut action {
        Action::Child { options, .. } => {
            options.id.get_or_insert_with(|| Uuid::from_u128(owner.store.environment().random()).to_string());
            if let Some(policy) = options.retry.take() {
                options.terms.edit().retry = Some(crate::retry::StoredPolicy::new(policy));
            }
        }
        Action::Signal { .. } => {}
        _ => return None,
    }
    let event = action.event(0, Imprint { is_detached: true, ..Imprint::default() }, &owner.record, 0);
    if let Some(refusal) = event.imprint().and_then(|imprint| imprint.refusal.as_ref()) {
        tracing::warn!(entity = %owner.id, reason = refusal.message(), "dropping what an entity has sent");
        return None;
    }
    Some(event)
}

impl Owner {
    /// Commits like a turn, with `events` as a new history whose only use is to be the outbox.
    pub(super) async fn take_in(
        &mut self,
        front: Front,
        events: Vec<HistoryEvent>,
        may_keep: bool,
    ) -> Result<(), Fault> {
        let Front { standing, ops, pages: staged, at, has_more, .. } = front;
        let (before, is_due) = (self.standing(), standing.is_behind());
        let keep = may_keep && (has_more || is_due);
        let spends_state = (before.generation, before.pages) != (standing.generation, standing.pages);
        let entity = Some(Box::new(standing));
        let mut next = Record { entity, is_due, stall: None, log: Log::default(), ..self.next_record(at) };
        let (pages, spans) = self.paginate(&mut next, &events);
        next.chores.extend((spends_state || !pages.is_empty()).then_some(Chore::Tidy));
        let outbox =
            Outbox::new(&self.sender(&next), Position::default(), spans.into_iter().zip(events).collect());
        let own = self.stage(staged.into_iter().chain(pages).collect(), ops).await?;
        self.send(next, own, outbox, &[], keep).await?;
        self.settle(keep).await
    }
}
