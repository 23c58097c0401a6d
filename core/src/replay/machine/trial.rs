//! Finds the failed calls that no later step was built on, although steps follow them in the history.
//!
//! A history does not say which news a step needed, as when one branch of `all_settled` fails and another goes on.
//! The code does: if it takes the same steps without hearing of a failure, none of them needed that one.

use super::{Code, Machine};
use crate::{
    HistoryEvent,
    history::{Evidence, MOST_TAKEN_BACK, Undone},
    replay::Identity,
};

/// The events before the tail of `history`, which ends in a failure, that a rewind can take back to retry their
/// calls. `beat` is called for each event that is replayed.
pub fn independent_failures(
    identity: &Identity,
    code: &Code,
    history: &[HistoryEvent],
    beat: impl Fn(),
) -> Option<Vec<u64>> {
    let evidence = Evidence::new(&identity.instance, history).with_open_calls_running();
    let cut = evidence.cut_tail().place;
    let mut failures = evidence.unanswered_failures(cut);
    let taken: usize = identity.undone.iter().flat_map(|undone| &undone.earlier).map(Vec::len).sum();
    let mut room = MOST_TAKEN_BACK.saturating_sub(taken) / 2;
    failures.retain(|events| room.checked_sub(events.len()).map(|left| room = left).is_some());

    let events_of = |count: usize| {
        let mut events = failures[..count].concat();
        events.sort_unstable();
        events
    };
    let replays_without = |count: usize| {
        let mut identity = identity.clone();
        identity.undone.push(Undone { start: 0, end: 0, earlier: Some(events_of(count)) });
        let mut machine = Machine::new(identity, code.clone());
        history[..cut].iter().all(|event| machine.replay(event.clone()).map(|()| beat()).is_ok())
            && machine.catch_up().is_ok()
    };
    // The latest failures come first, and a search by halves finds how many of them the code does without.
    let (mut known, mut most, mut next) = (0, failures.len(), failures.len());
    while known < most {
        (known, most) = if replays_without(next) { (next, most) } else { (known, next - 1) };
        next = (known + most).div_ceil(2);
    }
    (known > 0).then(|| events_of(known))
}
