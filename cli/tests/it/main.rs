//! The `outlast` binary, as a user runs it.

mod bulk;
mod diagnosis;
mod http;
mod hub;
mod inputs;
mod instances;
mod listing;
mod refusals;
mod run;
mod schedules;
mod serving;
mod terminal;
mod tls;
