//! The choice of which activity runs next, when there is no room for all.

use std::{cmp::Reverse, time::Duration};

use outlast_core::Priority;

/// Chooses which activities a worker claims. A closure of the same shape as [`pick`](Self::pick) is one too.
///
/// It is asked once for each free slot, in the worker's claiming task, so it must be quick. One that panics or
/// picks what was not offered is logged, and replaced by [`PriorityOrder`].
pub trait Strategy: Send + 'static {
    /// The index in `waiting` of the work that gets the next slot.
    ///
    /// There are at least two, in the order of their names, and the worker has room for any of them. A store does
    /// not say how long a queue is, so a pick may find nothing left. Its slot is then offered again.
    fn pick(&mut self, waiting: &[Waiting<'_>]) -> usize;
}

impl<F: FnMut(&[Waiting<'_>]) -> usize + Send + 'static> Strategy for F {
    fn pick(&mut self, waiting: &[Waiting<'_>]) -> usize {
        self(waiting)
    }
}

/// The calls of one activity, at one priority, that wait for a slot.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Waiting<'a> {
    /// The activity.
    pub name: &'a str,
    /// Their priority.
    pub priority: Priority,
    /// How long the oldest has waited.
    pub waited: Duration,
    /// How many slots have gone to other work since this was last picked.
    pub passed_over: u32,
}

impl<'a> Waiting<'a> {
    /// Work that has only just come, for testing a strategy.
    pub fn new(name: &'a str, priority: Priority) -> Self {
        Self { name, priority, waited: Duration::ZERO, passed_over: 0 }
    }
}

/// The default: the highest priority first, and names of equal priority in turn. About one slot in ten is
/// shared among all lower priorities, so that none waits for ever.
#[derive(Clone, Copy, Debug, Default)]
pub struct PriorityOrder;

impl Strategy for PriorityOrder {
    fn pick(&mut self, waiting: &[Waiting<'_>]) -> usize {
        let top = waiting.iter().map(|work| work.priority).max();
        let lower = waiting.iter().filter(|work| Some(work.priority) < top).count();
        let is_owed =
            |work: &Waiting<'_>| Some(work.priority) < top && work.passed_over as usize >= 9 * lower;
        first_greatest(waiting, |work| {
            (is_owed(work).then_some(work.passed_over), work.priority, work.passed_over)
        })
    }
}

/// Each name and priority in turn, with an equal share.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundRobin;

impl Strategy for RoundRobin {
    fn pick(&mut self, waiting: &[Waiting<'_>]) -> usize {
        first_greatest(waiting, |work| (work.passed_over, work.waited))
    }
}

fn first_greatest<K: Ord>(waiting: &[Waiting<'_>], key: impl Fn(&Waiting<'_>) -> K) -> usize {
    (0..waiting.len()).min_by_key(|&at| Reverse(key(&waiting[at]))).unwrap_or_default()
}
