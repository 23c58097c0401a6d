//! The events of a history that still count.
//!
//! A history only grows, so a rewind removes nothing. It adds a `Rewound` event, which declares events before it
//! undone, and replay passes over those.

use minicbor::{Decode, Encode};

use super::{HistoryEvent, Role};

/// The events that one rewind has undone, by their numbers from 0.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Undone {
    #[n(0)]
    pub(crate) start: u64,
    /// The first event after the stretch that begins at `start`.
    #[n(1)]
    pub(crate) end: u64,
    /// Single events before that stretch, in order.
    #[n(2)]
    pub(crate) earlier: Option<Vec<u64>>,
}

impl Undone {
    /// One for each rewind in `history`.
    pub fn of(history: &[HistoryEvent]) -> Vec<Self> {
        let undone = |(end, event): (u64, &HistoryEvent)| match event {
            HistoryEvent::Rewound { undone, earlier, .. } => {
                Some(Self { start: end.saturating_sub(*undone), end, earlier: earlier.clone() })
            }
            _ => None,
        };
        (0..).zip(history).filter_map(undone).collect()
    }

    /// Whether one of the rewinds has undone the event with this number.
    pub fn covers(rewinds: &[Self], event: u64) -> bool {
        rewinds.iter().any(|undone| {
            (undone.start..undone.end).contains(&event)
                || undone.earlier.as_ref().is_some_and(|earlier| earlier.binary_search(&event).is_ok())
        })
    }
}

/// A whole history, as replay sees it.
pub(crate) struct Timeline<'a> {
    pub(super) history: &'a [HistoryEvent],
    /// The events that count, with their places. The copies after a rewind are left out.
    pub(super) live: Vec<(usize, &'a HistoryEvent)>,
}

impl<'a> Timeline<'a> {
    pub(crate) fn new(history: &'a [HistoryEvent]) -> Self {
        let (undone, mut is_copy) = (Undone::of(history), false);
        let counts = |&(at, event): &(usize, &HistoryEvent)| {
            let counts = !Undone::covers(&undone, at as u64);
            match event {
                HistoryEvent::Rewound { .. } if counts => is_copy = true,
                HistoryEvent::TurnStarted { .. }
                | HistoryEvent::Terminated { .. }
                | HistoryEvent::Aborted { .. }
                    if counts =>
                {
                    is_copy = false;
                }
                _ => return counts && !(is_copy && event.role() != Role::Note),
            }
            true
        };
        Self { history, live: history.iter().enumerate().filter(counts).collect() }
    }

    /// The events that count, in order, with their places.
    pub(crate) fn events(&self) -> impl DoubleEndedIterator<Item = (usize, &'a HistoryEvent)> {
        self.live.iter().copied()
    }

    /// The event that ended the execution, and its place. Only outcomes that came late follow it.
    pub(super) fn ending(&self) -> Option<(usize, &'a HistoryEvent)> {
        self.events().rfind(|(_, event)| event.is_ending())
    }

    /// How many events to keep, so that `step` has been taken and nothing has happened since.
    pub(crate) fn after_taking(&self, step: u32) -> Option<usize> {
        let from = self.live.iter().position(|(_, event)| event.new_step() == Some(step))?;
        let same_run = self.live[from..].iter().take_while(|(_, event)| {
            matches!(event.role(), Role::Action | Role::Marker)
                || matches!(event, HistoryEvent::TimerCancelled { .. } | HistoryEvent::CallLeftOpen { .. })
        });
        let &(last, event) = same_run.filter(|(_, event)| event.role() != Role::Note).last()?;
        // Code that ended without awaiting the step would end again at once.
        (!event.is_ending()).then_some(last + 1)
    }

    /// Whether the code holds a lock, or waits for one, before `cut`. It cannot go on from there, because the lock
    /// was given up, and others may have changed what it had read.
    pub(crate) fn is_locked_at(&self, cut: usize) -> bool {
        let before = self.events().rev().filter(|(place, _)| *place < cut);
        let mut turns = before.filter_map(|(_, event)| match event {
            HistoryEvent::LockRequested { .. } => Some(true),
            HistoryEvent::LockReleased { .. } => Some(false),
            _ => None,
        });
        turns.next().unwrap_or(false)
    }
}
