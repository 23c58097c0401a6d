//! Values that are found out once and recorded: side effects, and which path a change of code takes.

use std::ops::RangeInclusive;

use serde::{Serialize, de::DeserializeOwned};

use super::Context;
use crate::{
    HistoryEvent, Invalid, Payload, Result, limits,
    replay::{Patch, Stuck, outside},
};

impl Context {
    /// Runs `effect` once and records what it gives. A replay gets the record, and does not run it.
    ///
    /// It suits a quick look at the outside, such as a setting. It runs again if its turn is not committed,
    /// and must not use the context. This fails only if the value breaks a limit. A value that JSON cannot hold, or
    /// that `T` cannot read, stalls the instance.
    pub fn side_effect<T: Serialize + DeserializeOwned>(&self, effect: impl FnOnce() -> T) -> Result<T> {
        let value = if self.is_replaying() {
            self.state().recall_side_effect()
        } else {
            let value = self.storable(&outside(effect));
            self.state().act(HistoryEvent::SideEffect { value: value.clone() });
            Some(value)
        };
        self.restore(value)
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
            return self.restore(value);
        }
        let new = outside(effect);
        let last = self.state().count_value(key);
        match last.filter(|last| last.text().is_some()).map(|last| last.decode::<T>()) {
            Some(Ok(last)) if last == new => Ok(last),
            _ => {
                let value = self.storable(&new);
                self.state().change_value(key, value.clone());
                self.restore(Some(value))
            }
        }
    }

    /// Whether this execution takes the new path of the change called `name`. It is false for one that had
    /// passed this place before the call was added, and the first answer holds for the whole execution.
    ///
    /// Code that lacks the call stalls an execution that has taken the new path. Once no execution on the old path
    /// is left, delete that path, and replace the call with [`retire_patch`](Self::retire_patch).
    pub fn patched(&self, name: &str) -> bool {
        self.change_version(name, 0..=1) == 1
    }

    /// Like [`patched`](Self::patched), for a place that changes more than once. A new execution gets the
    /// highest of the `supported` versions, and one that passed here before the call was added has 0. An
    /// instance whose version is not supported stalls.
    pub fn change_version(&self, name: &str, supported: RangeInclusive<u32>) -> u32 {
        self.version_of(name, supported, Patch::Active)
    }

    /// Takes the place of [`patched`](Self::patched) once only the new path is left. An execution on the old path
    /// stalls.
    ///
    /// What it records does not have to be asked for. So the call can be deleted once every execution that came
    /// past `patched` has ended.
    pub fn retire_patch(&self, name: &str) {
        self.retire_version(name, 1);
    }

    /// Like [`retire_patch`](Self::retire_patch), for a [`change_version`](Self::change_version) of which only
    /// `version` is left.
    pub fn retire_version(&self, name: &str, version: u32) {
        self.version_of(name, version..=version, Patch::Retired);
    }

    fn version_of(&self, name: &str, supported: RangeInclusive<u32>, patch: Patch) -> u32 {
        let mut state = self.state();
        if let Err(invalid) = limits::check_name("the change's name", name) {
            state.stuck.get_or_insert(Stuck::new(invalid.to_string()));
            return *supported.end();
        }
        state.change_version(name, *supported.start(), *supported.end(), patch)
    }

    /// A value over the limits is recorded as absent, so that every replay fails in the same way.
    fn storable<T: Serialize>(&self, value: &T) -> Payload {
        Payload::encode(VALUE, value).unwrap_or_else(|invalid| {
            if !matches!(invalid, Invalid::TooLarge { .. }) {
                self.state().stuck.get_or_insert(Stuck::unwritable(&invalid));
            }
            Payload::default()
        })
    }

    /// The code gets the value as it is stored, even the first time.
    fn restore<T: DeserializeOwned>(&self, value: Option<Payload>) -> Result<T> {
        let Some(value) = value.filter(|value| value.text().is_some()) else {
            let (bytes, depth) = (limits::PAYLOAD_BYTES, limits::PAYLOAD_DEPTH);
            let problem =
                format!("is not JSON within the limits of {bytes} bytes and {depth} levels of nesting");
            return Err(Invalid::malformed(VALUE, problem).into());
        };
        Ok(value.decode_as(VALUE).inspect_err(|invalid| _ = self.state().stall_on_unreadable(invalid))?)
    }
}

const VALUE: &str = "the side effect's value";

/// Stalls an instance whose code cannot read its input. Call it in place of that code, and return the failure.
pub fn stall_on_unreadable_input(context: &Context, invalid: &Invalid) {
    context.state().stall_on_unreadable(invalid);
}
