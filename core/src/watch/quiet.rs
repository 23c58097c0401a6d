//! Keeps the logs, spans and metrics of an orchestration's code from being repeated by a replay.
//!
//! That code runs only inside a call by its machine, so the thread gets another subscriber and another
//! recorder for just that long, and the program needs no set-up.

use std::{
    cell::{Cell, RefCell},
    sync::{Arc, LazyLock},
};

use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn, Key, KeyName, Recorder, SharedString, Unit,
};
use tracing::{
    Dispatch, Event, Metadata, Subscriber, dispatcher,
    level_filters::LevelFilter,
    span::{Attributes, Id, Record},
};

thread_local! {
    static IS_REPLAY: Cell<bool> = const { Cell::new(false) };
    /// The subscriber that [`Deaf`] stands in for.
    static OUTER: RefCell<Option<Dispatch>> = const { RefCell::new(None) };
}

/// Not `Dispatch::none`, which is not registered: under it, a line that is first reached in a replay would be
/// cached as unwanted for good.
static DEAF: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(Deaf));

/// Runs an orchestration's `code`, which must not unwind.
pub(crate) fn during<T>(is_replay: bool, code: impl FnOnce() -> T) -> T {
    let was_replay = IS_REPLAY.replace(is_replay);
    // Also outside a replay, because a handle that is made now may be used in one.
    let gated = || metrics::with_recorder(|outer| metrics::with_local_recorder(&Gated(outer), code));
    let output = if is_replay && LevelFilter::current() != LevelFilter::OFF {
        let outer = dispatcher::get_default(Dispatch::clone);
        let before = OUTER.try_with(|slot| slot.replace(Some(outer))).ok().flatten();
        let output = dispatcher::with_default(&DEAF, gated);
        let _ = OUTER.try_with(|slot| slot.replace(before));
        output
    } else {
        gated()
    };
    IS_REPLAY.set(was_replay);
    output
}

struct Deaf;

impl Subscriber for Deaf {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        false
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::OFF)
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(u64::MAX)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}

    /// A span from an earlier turn may end here, and its registry closes the parent through the thread's subscriber.
    fn try_close(&self, id: Id) -> bool {
        let outer = OUTER.try_with(|slot| slot.borrow().clone()).ok().flatten();
        id.into_u64() != u64::MAX && outer.is_some_and(|outer| !outer.is::<Self>() && outer.try_close(id))
    }
}

/// A recorder, or one of its handles, that takes no value during a replay.
struct Gated<T>(T);

impl<T> Gated<T> {
    fn if_live(&self, update: impl FnOnce(&T)) {
        if !IS_REPLAY.get() {
            update(&self.0);
        }
    }
}

impl Recorder for Gated<&dyn Recorder> {
    fn describe_counter(&self, key: KeyName, unit: Option<Unit>, description: SharedString) {
        self.0.describe_counter(key, unit, description);
    }

    fn describe_gauge(&self, key: KeyName, unit: Option<Unit>, description: SharedString) {
        self.0.describe_gauge(key, unit, description);
    }

    fn describe_histogram(&self, key: KeyName, unit: Option<Unit>, description: SharedString) {
        self.0.describe_histogram(key, unit, description);
    }

    fn register_counter(&self, key: &Key, metadata: &metrics::Metadata<'_>) -> Counter {
        Counter::from_arc(Arc::new(Gated(self.0.register_counter(key, metadata))))
    }

    fn register_gauge(&self, key: &Key, metadata: &metrics::Metadata<'_>) -> Gauge {
        Gauge::from_arc(Arc::new(Gated(self.0.register_gauge(key, metadata))))
    }

    fn register_histogram(&self, key: &Key, metadata: &metrics::Metadata<'_>) -> Histogram {
        Histogram::from_arc(Arc::new(Gated(self.0.register_histogram(key, metadata))))
    }
}

impl CounterFn for Gated<Counter> {
    fn increment(&self, value: u64) {
        self.if_live(|counter| counter.increment(value));
    }

    fn absolute(&self, value: u64) {
        self.if_live(|counter| counter.absolute(value));
    }
}

impl GaugeFn for Gated<Gauge> {
    fn increment(&self, value: f64) {
        self.if_live(|gauge| gauge.increment(value));
    }

    fn decrement(&self, value: f64) {
        self.if_live(|gauge| gauge.decrement(value));
    }

    fn set(&self, value: f64) {
        self.if_live(|gauge| gauge.set(value));
    }
}

impl HistogramFn for Gated<Histogram> {
    fn record(&self, value: f64) {
        self.if_live(|histogram| histogram.record(value));
    }
}
