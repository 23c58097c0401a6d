//! The remote store, against real servers on loopback.

mod conformance;
mod serving;
