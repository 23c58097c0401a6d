//! An Outlast store that lives in memory, for tests and simulations. **Nothing survives the process.**
//!
//! ```
//! let store = outlast_memory::Memory::new();
//! let for_the_worker = store.clone(); // Clones share the store.
//! ```
//!
//! It needs no runtime and starts no thread, and every call is done when it is first polled. Given a
//! deterministic clock through [`Memory::with_environment`], the same calls get the same replies.
//!
//! It rejects a change that the contract gives no meaning, such as a post under no guard, so that a test on
//! this store finds the writer's bug.

mod list;
mod open;
mod queue;
mod read;
mod store;
mod tables;
mod upkeep;
mod write;

pub use open::Memory;
