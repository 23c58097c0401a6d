//! The Postgres backend's tests, all against real servers.

mod conformance;
