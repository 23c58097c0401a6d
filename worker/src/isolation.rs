//! Catches an orchestration that leaves a timer or a task with tokio, however deep in a combinator that is.
//!
//! The code runs with a runtime of its own as the current one, which nothing drives. Shutting that down fires
//! each timer that is still set, and so wakes the code. Channels and locks between its branches need no runtime.

use std::rc::Rc;

use outlast_core::engine::{Stuck, with_outside};
use tokio::runtime::{Builder, Handle};

/// Runs `code` on `machine`, and fails if it has left anything with tokio. `code` must not unwind.
pub fn isolated<M, T>(
    machine: &mut M,
    is_woken: fn(&M) -> bool,
    code: impl FnOnce(&mut M) -> T,
) -> Result<T, Stuck> {
    // Only a runtime with I/O can fail to build.
    let Ok(own) = Builder::new_current_thread().enable_time().build() else { return Ok(code(machine)) };
    let program = Handle::try_current().ok();
    let outside = Rc::new(move |effect: &mut dyn FnMut()| {
        let _entered = program.as_ref().map(Handle::enter);
        effect();
    });
    let output = {
        let _entered = own.enter();
        with_outside(outside, || code(machine))
    };
    let (has_tasks, was_woken) = (own.metrics().num_alive_tasks() > 0, is_woken(machine));
    own.shutdown_background();
    if has_tasks || (is_woken(machine) && !was_woken) { Err(Stuck::foreign_future()) } else { Ok(output) }
}
