//! The SQLite backend, tested on real files.

mod conformance;
mod full;
mod open;
mod plans;
mod scratch;
mod sharing;
