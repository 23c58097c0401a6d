//! Shares a worker's free room among the work that waits, and keeps the fast path from taking what that is owed.

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use outlast_core::{Priority, backend::Queue, engine::panic_text};

use super::{PriorityOrder, Room, Seat, Strategy, Waiting};
use crate::slots::{Bar, Slots};

/// The most of each sort in one claim.
const MOST_PER_CLAIM: usize = 512;
/// How long queued work waits before the fast path stops passing slots on.
pub(crate) const PATIENCE: Duration = Duration::from_millis(50);

/// The sorts of work that have slots of their own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sort {
    Instance,
    Activity,
    Errand,
}

/// A queue with work that is due, or the local activities of one name and priority that wait.
pub(crate) struct Lane<'a> {
    pub(crate) sort: Sort,
    pub(crate) name: &'a str,
    pub(crate) priority: Priority,
    pub(crate) waited: Duration,
    /// Local activities are in none.
    pub(crate) queue: Option<&'a Queue>,
    /// The most that it can use.
    pub(crate) most: usize,
    pub(crate) room: Room,
    /// Its share.
    pub(crate) seats: Vec<Seat>,
}

impl Lane<'_> {
    fn has_room(&self) -> bool {
        self.seats.len() < self.most && self.room.blocker().is_none()
    }
}

/// Shares out the room for one sort of work.
pub(crate) struct Sharer {
    strategy: Box<dyn Strategy>,
    /// By name and priority, for the work that was waiting last time.
    passed_over: BTreeMap<String, [u32; Priority::ALL.len()]>,
}

/// The lanes of one name and priority. They take turns whatever the strategy, which is what lets a small instance
/// pass the backlog of a large one.
struct Group<'g, 'a> {
    waiting: Waiting<'a>,
    lanes: &'g mut [Lane<'a>],
    next: usize,
}

impl Sharer {
    pub(crate) fn new() -> Self {
        Self { strategy: Box::new(PriorityOrder), passed_over: BTreeMap::new() }
    }

    pub(crate) fn replace(&mut self, strategy: Box<dyn Strategy>) {
        let old = std::mem::replace(&mut self.strategy, strategy);
        // Its drop is the user's code too.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(old)));
    }

    /// `lanes` are in the order of name and priority. `rotation` decides which lane of each goes first.
    pub(crate) fn share(&mut self, lanes: &mut [Lane<'_>], rotation: usize) {
        let before = std::mem::take(&mut self.passed_over);
        if let [lane] = lanes {
            return lane.room.take(lane.most.min(MOST_PER_CLAIM), &mut lane.seats);
        }
        let groups = lanes.chunk_by_mut(|a, b| (a.name, a.priority) == (b.name, b.priority)).map(|lanes| {
            let (name, priority) = (lanes[0].name, lanes[0].priority);
            let waited = lanes.iter().map(|lane| lane.waited).max().unwrap_or_default();
            let passed_over = before.get(name).map_or(0, |counts| counts[priority as usize]);
            Group {
                waiting: Waiting { name, priority, waited, passed_over },
                next: rotation % lanes.len(),
                lanes,
            }
        });
        let mut groups: Vec<_> = groups.collect();
        let (mut places, mut waiting) = (Vec::new(), Vec::new());
        for _ in 0..MOST_PER_CLAIM {
            places.clear();
            places.extend((0..groups.len()).filter(|&at| groups[at].lanes.iter().any(Lane::has_room)));
            waiting.clear();
            waiting.extend(places.iter().map(|&at| groups[at].waiting));
            let Some(&chosen) = places.get(self.pick(&waiting)) else { break };
            if groups[chosen].take_one() {
                for &at in &places {
                    let count = &mut groups[at].waiting.passed_over;
                    *count = if at == chosen { 0 } else { count.saturating_add(1) };
                }
            }
        }
        for Waiting { name, priority, passed_over, .. } in groups.into_iter().map(|group| group.waiting) {
            if passed_over > 0 {
                self.passed_over.entry(name.to_owned()).or_default()[priority as usize] = passed_over;
            }
        }
    }

    fn pick(&mut self, waiting: &[Waiting<'_>]) -> usize {
        if waiting.len() < 2 {
            return 0;
        }
        let problem = match catch_unwind(AssertUnwindSafe(|| self.strategy.pick(waiting))) {
            Ok(at) if at < waiting.len() => return at,
            Ok(at) => format!("picked index {at} of {}", waiting.len()),
            Err(panic) => format!("panicked: {}", panic_text(&*panic)),
        };
        tracing::error!("the worker's strategy {problem}; going on in priority order");
        self.replace(Box::new(PriorityOrder));
        self.strategy.pick(waiting)
    }
}

impl Group<'_, '_> {
    /// It fails if the fast path has just taken the room.
    fn take_one(&mut self) -> bool {
        let count = self.lanes.len();
        let Some(at) =
            (self.next..self.next + count).map(|at| at % count).find(|&at| self.lanes[at].has_room())
        else {
            return false;
        };
        self.next = at + 1;
        let lane = &mut self.lanes[at];
        let before = lane.seats.len();
        lane.room.take(1, &mut lane.seats);
        lane.seats.len() > before
    }
}

/// The bounds that queued work waits for, and what each bars from the fast path.
#[derive(Default)]
pub(crate) struct Bars(Vec<(Arc<Slots>, Bar)>);

impl Bars {
    /// A lane that got nothing raises the bar of the one bound that stopped it, so an activity at its own limit
    /// costs the others nothing. A bar then stays up for as long as such work is due.
    pub(crate) fn update(&mut self, lanes: &[Lane<'_>]) {
        let before = std::mem::take(&mut self.0);
        for lane in lanes {
            let bar = if lane.waited >= PATIENCE { Bar::CLOSED } else { Bar::at(lane.priority) };
            match lane.room.blocker().filter(|_| lane.seats.is_empty()) {
                Some(slots) => self.raise(slots, bar),
                None => lane.room.bounds().for_each(|slots| self.raise(slots, bar.min(slots.bar()))),
            }
        }
        let lowered = before.iter().filter(|(old, _)| !self.0.iter().any(|(new, _)| Arc::ptr_eq(old, new)));
        lowered.for_each(|(slots, _)| slots.set_bar(Bar::default()));
        self.0.iter().for_each(|(slots, bar)| slots.set_bar(*bar));
    }

    fn raise(&mut self, slots: &Arc<Slots>, bar: Bar) {
        match self.0.iter_mut().find(|(own, _)| Arc::ptr_eq(own, slots)) {
            Some((_, own)) => *own = bar.max(*own),
            None if bar > Bar::default() => self.0.push((slots.clone(), bar)),
            None => {}
        }
    }
}
