//! The test suite that every Outlast backend must pass.
//!
//! One call to [`suite!`] in a backend's tests makes each case a `#[test]` of its own:
//!
//! ```
//! # use std::{collections::BTreeMap, convert::Infallible, sync::Mutex};
//! # use outlast_core::backend::Hub;
//! # use outlast_memory::Memory;
//! async fn open(hub: Hub) -> Result<Memory, Infallible> {
//!     static HUBS: Mutex<BTreeMap<String, Memory>> = Mutex::new(BTreeMap::new());
//!     Ok(HUBS.lock().unwrap().entry(hub.to_string()).or_default().clone())
//! }
//!
//! outlast_conformance::suite!(open);
//! # fn main() {}
//! ```
//!
//! Each case draws a hub of its own and leaves its data there. It may call `open` again with that hub, and
//! must then get a new connection to the same data, as another process would. It may also open other hubs.
//! For a store that lives in the process, a clone will do. Cases run side by side, each on a Tokio runtime of
//! its own that ends with it, so do not keep a pool or a task from one case for the next.
//!
//! The tests under `contract::` check the rules of [`outlast_core::backend`] on the trait itself. They wait
//! for what the contract lets lag, read the time from the store, and fit any limits that it may declare.
//! Those under `workflows::` run whole workflows through a client and workers. Those under `chunked::` run
//! the same ones at 4 items and 4 KiB a write, so that nearly every turn is committed in chunks.
//!
//! A failure names the rule that broke, and says what was seen.

// A case that is missing from the catalogue is dead code, and must not build.
#![deny(dead_code)]

#[cfg(feature = "suite")]
mod catalogue;
#[cfg(feature = "suite")]
mod contract;
#[cfg(feature = "suite")]
mod faults;
#[cfg(feature = "suite")]
mod mortal;
#[cfg(feature = "suite")]
mod rig;
#[cfg(feature = "suite")]
mod runner;
#[cfg(feature = "suite")]
mod samples;
#[cfg(feature = "servers")]
#[doc(hidden)]
pub mod servers;
#[cfg(feature = "suite")]
mod store;
#[cfg(feature = "suite")]
mod tally;
#[cfg(feature = "suite")]
mod watcher;
#[cfg(feature = "suite")]
mod workflows;

#[cfg(feature = "suite")]
pub use runner::{Broken, Suite};
