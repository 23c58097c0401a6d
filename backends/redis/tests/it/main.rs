//! Tests of the Redis backend, all on real servers.

mod cluster;
mod conformance;
mod damage;
mod faults;
mod hints;
mod open;
mod rig;
