//! The `outlast` binary, as a user runs it.

mod refusals;
mod run;
mod serving;
mod tls;
