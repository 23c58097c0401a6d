//! The memory store's tests.

mod conformance;
mod simulation;
