//! Lets a runtime keep an orchestration's code apart from its own timers and tasks, to catch foreign futures.
//!
//! Side effects and hooks are allowed to reach outside, so the runtime says how to run those.

use std::{cell::RefCell, rc::Rc};

/// Runs the closure that it is given where the program's own runtime is current.
pub type Outside = Rc<dyn Fn(&mut dyn FnMut())>;

thread_local! {
    static OUTSIDE: RefCell<Option<Outside>> = const { RefCell::new(None) };
}

/// Runs `code`, which must not unwind. The side effects and hooks that it comes to run through `outside`.
pub fn with_outside<T>(outside: Outside, code: impl FnOnce() -> T) -> T {
    let before = OUTSIDE.replace(Some(outside));
    let output = code();
    OUTSIDE.set(before);
    output
}

/// Runs a side effect or a hook.
pub(crate) fn outside<T>(effect: impl FnOnce() -> T) -> T {
    let (mut effect, mut output) = (Some(effect), None);
    let mut run = || output = effect.take().map(|effect| effect());
    match OUTSIDE.with_borrow(Clone::clone) {
        Some(outside) => outside(&mut run),
        None => run(),
    }
    output.expect("an `Outside` calls its closure once")
}
