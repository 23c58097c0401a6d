//! The Postgres backend's tests, all against real servers.

mod batches;
mod conformance;
mod open;
mod outages;
mod pgbouncer;
mod plans;
mod samples;
mod tls;
