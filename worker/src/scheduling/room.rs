//! All the bounds that one piece of work must fit within, taken together or not at all.

use std::{collections::BTreeMap, sync::Arc};

use outlast_core::Priority;

use crate::slots::{Bar, Slot, Slots};

/// The bounds of each activity that has any of its own: its limit, its rate and its pool, in that order.
pub(crate) type Limits = BTreeMap<String, Arc<[Arc<Slots>]>>;

/// The bounds on one queue's work.
pub(crate) struct Room {
    limits: Option<Arc<[Arc<Slots>]>>,
    slots: Arc<Slots>,
}

/// Room for one piece of work.
pub(crate) struct Seat {
    /// It is held until the outcome is recorded.
    pub(crate) slot: Slot,
    pub(crate) permits: Permits,
}

/// A slot of each of an activity's own bounds. They are held while its code runs.
#[derive(Default)]
pub(crate) struct Permits(Vec<Slot>);

impl Room {
    pub(crate) fn new(slots: &Arc<Slots>) -> Self {
        Self { limits: None, slots: slots.clone() }
    }

    pub(crate) fn of_activity(slots: &Arc<Slots>, limits: &Limits, name: &str) -> Self {
        Self { limits: limits.get(name).cloned(), slots: slots.clone() }
    }

    /// The same, with one limit in place of any that it had.
    pub(crate) fn within(self, limit: Arc<Slots>) -> Self {
        Self { limits: Some([limit].into()), ..self }
    }

    /// From the narrowest.
    pub(super) fn bounds(&self) -> impl Iterator<Item = &Arc<Slots>> {
        self.limits().iter().chain([&self.slots])
    }

    fn limits(&self) -> &[Arc<Slots>] {
        self.limits.as_deref().unwrap_or_default()
    }

    /// The narrowest bound that is full.
    pub(crate) fn blocker(&self) -> Option<&Arc<Slots>> {
        self.bounds().find(|slots| slots.is_full())
    }

    /// Adds as many seats as are free, up to `most`.
    pub(super) fn take(&self, most: usize, seats: &mut Vec<Seat>) {
        if self.limits.is_some() || most == 1 {
            seats.extend(std::iter::from_fn(|| self.seat(|| None)).take(most));
        } else {
            seats.extend(
                self.slots.take(most).into_iter().map(|slot| Seat { slot, permits: Permits::default() }),
            );
        }
    }

    /// A seat for work that has been in no queue, unless queued work has a better right to it. `spare` may give
    /// a slot that its last user has finished with.
    pub(crate) fn jump_queue(
        &self,
        priority: Priority,
        spare: impl FnOnce() -> Option<Slot>,
    ) -> Option<Seat> {
        self.bounds().all(|slots| slots.bar() <= Bar::at(priority)).then(|| self.seat(spare))?
    }

    fn seat(&self, spare: impl FnOnce() -> Option<Slot>) -> Option<Seat> {
        let permits = Permits(self.limits().iter().map(Slots::take_one).collect::<Option<_>>()?);
        Some(Seat { slot: spare().or_else(|| self.slots.take_one())?, permits })
    }
}

impl Permits {
    /// Counts a start against the rate. Gives what must be held until the code has returned, if anything.
    pub(crate) fn begin(self) -> Option<Arc<Self>> {
        let held: Vec<_> = self.0.into_iter().filter_map(Slot::begin).collect();
        (!held.is_empty()).then(|| Arc::new(Self(held)))
    }
}
