//! The memory store's tests.

mod conformance;
