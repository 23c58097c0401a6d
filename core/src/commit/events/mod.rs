//! What becomes of events and signals: each is delivered once, or kept as a dead letter.
//!
//! Dead letters lie under the hub's own id, so they outlast a replace or a purge of their target. Those that a turn or
//! a batch makes are effects, written with the cursor. Those that an ended instance leaves have keys that follow from
//! its record, so that whoever takes over after a crash writes the same ones.

mod backlog;
mod dead_letters;
mod idempotency;
mod leftovers;
mod next_run;
mod raise;
mod resend;
mod unread;

pub(super) use backlog::{Window, lookup_name};
pub(super) use dead_letters::report_dead_letters;
pub use dead_letters::{discard_dead_letter, keep_late_event, list_dead_letters, read_dead_letter};
pub(super) use idempotency::{Receipt, expire_keys, is_key_removal};
pub(super) use leftovers::removal;
pub use raise::raise;
pub use resend::resend_dead_letter;
pub(super) use unread::MailboxSummary;
