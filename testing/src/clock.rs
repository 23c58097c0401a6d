//! A sandbox's time, which is tokio's paused clock, and its chance, which is the same on every run.

use std::{sync::Arc, time::Duration};

use outlast_core::{Invalid, Timestamp, backend::Environment};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    time::{self, Instant},
};

/// The resolution of tokio's timers.
const TICK: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(crate) struct Clock(Arc<Mutex<State>>);

struct State {
    start_time: Timestamp,
    started: Instant,
    dice: Pcg64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let state =
            State { start_time: Timestamp::EPOCH, started: Instant::now(), dice: Pcg64::seed_from_u64(0) };
        Self(Arc::new(state.into()))
    }

    /// Pauses the runtime's clock, unless it already is, and calls this moment `start_time`.
    pub(crate) async fn start(&self, start_time: Timestamp) -> Result<(), Invalid> {
        if !Handle::try_current()
            .is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::CurrentThread)
        {
            let problem =
                "can skip time only on tokio's current-thread runtime: use a plain `#[tokio::test]`";
            return Err(Invalid::malformed("a sandbox", problem));
        }
        if !is_paused() {
            time::pause();
        }
        move_to_a_tick().await;
        let mut state = self.0.lock();
        (state.start_time, state.started) = (start_time, Instant::now());
        Ok(())
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.0.lock().started.elapsed()
    }
}

impl Environment for Clock {
    fn now(&self) -> Timestamp {
        let state = self.0.lock();
        state.start_time + state.started.elapsed()
    }

    fn random(&self) -> u128 {
        self.0.lock().dice.random()
    }
}

/// Tokio has no way to ask, and panics at a second pause.
fn is_paused() -> bool {
    let (before, real) = (Instant::now(), std::time::Instant::now());
    while real.elapsed().is_zero() {
        std::hint::spin_loop();
    }
    before.elapsed().is_zero()
}

/// A clock that is paused between two ticks stays between two, and every sleep then takes one tick too long.
/// Tokio does not say where the next tick is, but a sleep that ends past it takes two, so halving finds it.
async fn move_to_a_tick() {
    let (mut short, mut long) = (0, TICK.as_nanos() as u64 + 1);
    while long - short > 1 {
        let (middle, before) = (short.midpoint(long), Instant::now());
        time::sleep(Duration::from_nanos(middle)).await;
        if before.elapsed() > TICK { long = middle } else { short = middle }
    }
    time::advance(Duration::from_nanos(short)).await;
}
