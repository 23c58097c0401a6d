//! Tests of the suite itself: it catches backends that break the contract, and passes those that keep it.

mod broken;
mod grudging;
mod hubs;
