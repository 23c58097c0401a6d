//! Where local activities wait for room. They are in no queue, and get their seats as if they were.

use std::{collections::BTreeMap, time::Duration};

use outlast_core::Priority;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::Instant,
};

use super::Seat;

type Line = BTreeMap<u64, (Instant, oneshot::Sender<Seat>)>;

/// Each held instance has a bounded number here.
#[derive(Default)]
pub(crate) struct Lobby {
    state: Mutex<State>,
    pub(crate) arrived: Notify,
}

#[derive(Default)]
struct State {
    lines: BTreeMap<(String, Priority), Line>,
    serial: u64,
}

/// A place in a line, until it is dropped.
struct Place<'a>(&'a Lobby, (String, Priority), u64);

impl Lobby {
    pub(crate) async fn seat(&self, name: &str, priority: Priority) -> Option<Seat> {
        let (key, (give, seat)) = ((name.to_owned(), priority), oneshot::channel());
        let _place = {
            let mut state = self.state.lock();
            state.serial += 1;
            let serial = state.serial;
            state.lines.entry(key.clone()).or_default().insert(serial, (Instant::now(), give));
            Place(self, key, serial)
        };
        self.arrived.notify_one();
        seat.await.ok()
    }

    /// Each line's name and priority, its length, and how long its first has waited.
    pub(crate) fn lines(&self) -> Vec<(String, Priority, usize, Duration)> {
        let state = self.state.lock();
        let lines = state.lines.iter().filter_map(|((name, priority), line)| {
            Some((name.clone(), *priority, line.len(), line.first_key_value()?.1.0.elapsed()))
        });
        lines.collect()
    }

    pub(crate) fn admit(&self, name: &str, priority: Priority, seats: Vec<Seat>) {
        let mut state = self.state.lock();
        let Some(line) = state.lines.get_mut(&(name.to_owned(), priority)) else { return };
        for (seat, (_, (_, give))) in seats.into_iter().zip(std::iter::from_fn(|| line.pop_first())) {
            let _ = give.send(seat);
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let lines = &mut self.0.state.lock().lines;
        if let Some(line) = lines.get_mut(&self.1) {
            line.remove(&self.2);
            if line.is_empty() {
                lines.remove(&self.1);
            }
        }
    }
}
