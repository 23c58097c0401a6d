//! Keeps in the record which of a history's events are unread, so that they can be found without running the code.

use std::collections::{BTreeSet, HashMap};

use crate::{
    ExecutionId, HistoryEvent, UnreadEvent,
    commit::Owner,
    format::{Chore, LeftUnread, Record, Unread},
    history::{HistoryReader, Position, Role, Timeline},
    replay::Machine,
    store::Fault,
};

/// What a turn of Rust code leaves in its mailbox.
#[derive(Debug, Default)]
pub(in crate::commit) struct MailboxSummary {
    unread: Option<Unread>,
    /// The names that have an open wait, if the instance has an event backlog.
    pub(super) awaited: BTreeSet<String>,
    /// Whether it has continued as new, and passes its unread events on.
    keeps_events: bool,
}

impl MailboxSummary {
    pub(in crate::commit) fn of(machine: &Machine, has_backlog: bool) -> Self {
        let mailbox = machine.mailbox();
        Self {
            unread: Some(mailbox.unread()).filter(|numbers| !numbers.is_empty()).map(Unread::Numbered),
            awaited: if has_backlog { mailbox.awaited() } else { BTreeSet::new() },
            keeps_events: machine.keeps_events(),
        }
    }
}

impl Owner {
    /// Notes in `next` what a turn with these events has left unread.
    pub(in crate::commit) fn note_mailbox(
        &self,
        next: &mut Record,
        events: &[HistoryEvent],
        mailbox: MailboxSummary,
    ) {
        let has = |is_it: fn(&HistoryEvent) -> bool| events.iter().any(is_it);
        next.is_due |= self.may_have_awaited(&mailbox.awaited);
        next.events.unread = if next.is_guest {
            let has_events =
                next.events.unread.is_some() || has(|it| matches!(it, HistoryEvent::EventRaised { .. }));
            has_events.then_some(Unread::Unknown)
        } else {
            mailbox.unread
        };
        if has(|it| matches!(it, HistoryEvent::EventSetAside { .. })) {
            next.events.dead_letters = next.events.dead_letters.wrapping_add(1);
        }
        // An SDK that passes on any event passes on all that are unread.
        if let Some(HistoryEvent::ContinuedAsNew { unread, .. }) = events.last()
            && !mailbox.keeps_events
            && unread.is_empty()
            && next.events.holds_events()
        {
            next.chores.push(Chore::KeepUnread(None));
        }
    }

    /// The unread events of the current history.
    pub(in crate::commit) async fn unread_events(&self) -> Result<Vec<UnreadEvent>, Fault> {
        self.read_unread(&self.record.left_unread()).await
    }

    pub(super) async fn read_unread(&self, left: &LeftUnread) -> Result<Vec<UnreadEvent>, Fault> {
        let Some(unread) = &left.unread else { return Ok(Vec::new()) };
        let reader =
            HistoryReader::new(&self.store, &self.id, left.execution, &left.log, Position::default());
        let history = reader.rest().await?;
        let live: Vec<_> = Timeline::new(&history).events().map(|(_, event)| event).collect();
        let events = match unread {
            Unread::Unknown if passes_events_on(&live, left.execution) => Vec::new(),
            Unread::Unknown => unconfirmed(&live),
            Unread::Numbered(numbers) => {
                let raised: Vec<_> =
                    live.into_iter().filter(|it| matches!(it, HistoryEvent::EventRaised { .. })).collect();
                let places =
                    numbers.iter().cloned().flatten().map(|arrival| arrival.saturating_sub(1) as usize);
                places.map_while(|place| raised.get(place).copied()).collect()
            }
        };
        Ok(events.into_iter().cloned().filter_map(HistoryEvent::into_unread).collect())
    }
}

impl Record {
    pub(super) fn left_unread(&self) -> LeftUnread {
        LeftUnread {
            execution: self.execution,
            log: self.log.clone(),
            unread: self.events.unfiled().cloned(),
        }
    }

    /// Has the dead letters of a rewound execution taken back, once the rewind has sent its own copies.
    pub(in crate::commit) fn note_rewind(&mut self, events: &[HistoryEvent]) {
        if events.iter().any(|event| matches!(event, HistoryEvent::Rewound { .. })) {
            self.events.is_unread_filed = false;
            self.chores.extend((self.events.dead_letters > 0).then_some(Chore::ReclaimDeadLetters));
        }
    }

    /// For the record of the execution that follows `old`, and whose history begins with `carried` events.
    pub(in crate::commit) fn carry_events(&mut self, old: &Self, carried: usize) {
        self.events.begin_with(carried);
        for chore in &mut self.chores {
            if let Chore::KeepUnread(left @ None) = chore {
                *left = Some(Box::new(old.left_unread()));
            }
        }
    }

    /// For the record of the instance that replaces `old`. A next run takes over the inbox and the backlog. Any other
    /// makes dead letters of all that `old` has not read.
    pub(in crate::commit) fn inherit_events(&mut self, old: &Self) {
        self.events.backlog.clone_from(&old.events.backlog);
        self.events.dead_letters = old.events.dead_letters;
        if self.events.predecessor.is_some() {
            self.duty = None;
        } else if old.events.holds_events() {
            self.chores.push(Chore::KeepUnread(Some(Box::new(old.left_unread()))));
        }
    }
}

/// Whether an SDK's execution began with events from a continue-as-new, and ended in one. Its code then passes on
/// all the events that it has not read.
fn passes_events_on(live: &[&HistoryEvent], execution: ExecutionId) -> bool {
    let [HistoryEvent::Started { first_number, terms, .. }, HistoryEvent::EventRaised { .. }, rest @ ..] =
        live
    else {
        return false;
    };
    execution.number() > first_number.unwrap_or(0)
        && terms.attempt() == 1
        && rest.iter().any(|event| matches!(event, HistoryEvent::ContinuedAsNew { .. }))
}

/// The events that an SDK's code may not have read.
///
/// A turn has either events or other news. If code acts in a turn whose events all have one name, it was waiting
/// for that name. So it has read the first of them, and every earlier one of that name.
fn unconfirmed<'a>(live: &[&'a HistoryEvent]) -> Vec<&'a HistoryEvent> {
    let name = |event: &HistoryEvent| match event {
        HistoryEvent::EventRaised { name, .. } => Some(name.to_lowercase()),
        _ => None,
    };
    let mut turns = live.split(|event| matches!(event, HistoryEvent::TurnStarted { .. }));
    let mut place = turns.next().map_or(0, <[_]>::len);
    // Code acts without any news when it starts, and after a rewind.
    let (mut read_up_to, mut acts_anyway) = (HashMap::new(), true);
    for turn in turns {
        let mut news = turn.iter().zip(place + 1..).filter(|(event, _)| event.role() == Role::Input);
        if !acts_anyway
            && turn.iter().any(|event| event.role() == Role::Action)
            && let Some((first, at)) = news.next()
            && let Some(awaited) = name(first)
            && news.all(|(event, _)| name(event).as_ref() == Some(&awaited))
        {
            read_up_to.insert(awaited, at);
        }
        acts_anyway = turn.iter().any(|event| matches!(event, HistoryEvent::Rewound { .. }));
        place += turn.len() + 1;
    }
    let is_in_doubt = |(at, event): &(usize, &&HistoryEvent)| {
        name(event).is_some_and(|name| read_up_to.get(&name).is_none_or(|last| at > last))
    };
    live.iter().enumerate().filter(is_in_doubt).map(|(_, event)| *event).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Payload, Timestamp};

    /// `|` begins a turn, `!` is an action, `.` an outcome, and a letter an event of that name.
    fn in_doubt(history: &str) -> Vec<usize> {
        let event = |(at, sign): (usize, char)| match sign {
            '|' => HistoryEvent::TurnStarted { at: Timestamp::EPOCH },
            '!' => HistoryEvent::ReceiptRequested { step: 1 },
            '.' => HistoryEvent::TimerFired { step: 1 },
            name => HistoryEvent::raised(name.to_string(), Payload::new(&at).unwrap()),
        };
        let events: Vec<_> = history.chars().enumerate().map(event).collect();
        let doubted = unconfirmed(&events.iter().collect::<Vec<_>>()).into_iter().cloned();
        doubted.filter_map(HistoryEvent::into_unread).map(|event| event.data.decode().unwrap()).collect()
    }

    #[test]
    fn an_event_is_confirmed_only_by_an_action_that_nothing_else_explains() {
        assert_eq!(in_doubt("||a!"), [0; 0]);
        assert_eq!(in_doubt("||a|A|a!"), [0; 0]);
        assert_eq!(in_doubt("|!|a|.!"), [3]);
        assert_eq!(in_doubt("||aa!"), [3]);
        assert_eq!(in_doubt("||ab!"), [2, 3]);
        assert_eq!(in_doubt("||b|a!"), [2]);
        assert_eq!(in_doubt("a|!"), [0]);
    }
}
