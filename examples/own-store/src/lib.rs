//! A small store for Outlast: ordered maps behind one mutex.
//!
//! It has only the required methods of [`Backend`](outlast_core::backend::Backend), and `cargo test` runs
//! the whole conformance suite on it. It is for reading, not for use: nothing outlives the process, and it
//! walks every instance where a real store would keep an index.
//!
//! | File | Job |
//! |---|---|
//! | `tables.rs` | What is stored |
//! | `store.rs` | The trait: the lock, the clock and the hints |
//! | `write.rs` | Checking a chunk's guards, and applying it |
//! | `read.rs` | Reading one instance, and the listing |
//! | `queue.rs` | Finding, leasing and keeping work |

mod queue;
mod read;
mod store;
mod tables;
mod write;

pub use store::OwnStore;
