//! The `outlast` binary, as a user runs it.

mod bulk;
mod depot;
mod diagnosis;
mod http;
mod doctor;
mod hub;
mod inputs;
mod instances;
mod listing;
mod moving;
mod refusals;
mod run;
mod schedules;
mod serving;
mod terminal;
mod tls;
mod zz;
