//! Values that are found out once and recorded: side effects, and which path a change of code takes.

use std::ops::RangeInclusive;

use serde::{Serialize, de::DeserializeOwned};

use super::Context;
use crate::{HistoryEvent, Invalid, Payload, Result, limits, replay::Stuck};

impl Context {
    /// Runs `effect` once and records what it gives. A replay gets the record, and does not run it.
    ///
    /// It suits a quick look at the outside, such as a setting. It runs again if its turn is not committed,
    /// and must not use the context. This fails only if the value breaks a limit.
    pub fn side_effect<T: Serialize + DeserializeOwned>(&self, effect: impl FnOnce() -> T) -> Result<T> {
        let value = if self.is_replaying() {
            self.state().recall_side_effect()
        } else {
            let value = storable(&effect());
            self.state().act(HistoryEvent::SideEffect { value: value.clone() });
            Some(value)
        };
        restore(value)
    }

    /// Like [`side_effect`](Self::side_effect), and records the value only when it differs from the last one
    /// for `key`. So it can be called in every round of a long loop.
    pub fn mutable_side_effect<T: Serialize + DeserializeOwned + PartialEq>(
        &self,
        key: &str,
        effect: impl FnOnce() -> T,
    ) -> Result<T> {
        limits::check_name("the side effect's key", key)?;
        if self.is_replaying() {
            let value = self.state().recall_value(key);
            return restore(value);
        }
        let new = effect();
        let last = self.state().count_value(key);
        match restore::<T>(last) {
            Ok(last) if last == new => Ok(last),
            _ => {
                let value = storable(&new);
                self.state().change_value(key, value.clone());
                restore(Some(value))
            }
        }
    }

    /// Whether this execution takes the new path of the change called `name`. It is false for one that had
    /// passed this place before the call was added, and the first answer holds for the whole execution.
    ///
    /// Once no such execution is left, delete the call and the old path.
    pub fn patched(&self, name: &str) -> bool {
        self.change_version(name, 0..=1) == 1
    }

    /// Like [`patched`](Self::patched), for a place that changes more than once. A new execution gets the
    /// highest of the `supported` versions, and one that passed here before the call was added has 0. An
    /// instance whose version is not supported stalls.
    pub fn change_version(&self, name: &str, supported: RangeInclusive<u32>) -> u32 {
        let mut state = self.state();
        if let Err(invalid) = limits::check_name("the change's name", name) {
            state.stuck.get_or_insert(Stuck::new(invalid.to_string()));
            return *supported.end();
        }
        state.change_version(name, *supported.start(), *supported.end())
    }
}

/// A value that cannot be stored is recorded as absent, so that every replay fails in the same way.
fn storable<T: Serialize>(value: &T) -> Payload {
    Payload::encode("the side effect's value", value).unwrap_or_default()
}

/// The code gets the value as it is stored, even the first time.
fn restore<T: DeserializeOwned>(value: Option<Payload>) -> Result<T> {
    let unstored = || {
        let (bytes, depth) = (limits::PAYLOAD_BYTES, limits::PAYLOAD_DEPTH);
        let problem = format!("is not JSON within the limits of {bytes} bytes and {depth} levels of nesting");
        Invalid::malformed("the side effect's value", problem)
    };
    Ok(value
        .filter(|value| value.text().is_some())
        .ok_or_else(unstored)?
        .decode_as("the side effect's value")?)
}
