//! The remote store.
