//! A dead letter, and a page of them.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Json, Time};

/// An event or a signal that could not be delivered.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct DeadLetter {
    pub id: String,
    /// The instance or the entity that it was meant for.
    pub target: String,
    /// `event` or `signal`.
    pub kind: &'static str,
    /// The name of the event, or of the signal's operation.
    pub name: String,
    pub data: Json,
    /// `malformed`, `unread`, `unconfirmed`, `no_recipient`, `operation_failed`, `unknown_operation` or `set_aside`.
    pub cause: &'static str,
    /// The cause in words, with the details.
    pub reason: String,
    /// The instance or the entity that sent it, where that is known.
    pub sender: Option<String>,
    pub at: Time,
}

/// A page of dead letters. Those of one target come together, oldest first.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct DeadLetterPage {
    pub dead_letters: Vec<DeadLetter>,
    /// Pass it as `after` for the next page. A page can be short or empty and not be the last.
    pub next: Option<String>,
}

impl From<&outlast_client::DeadLetter> for DeadLetter {
    fn from(letter: &outlast_client::DeadLetter) -> Self {
        Self {
            id: letter.id.to_string(),
            target: letter.target.to_string(),
            kind: if letter.is_signal() { "signal" } else { "event" },
            name: letter.name.clone(),
            data: Json::from(&letter.data),
            cause: letter.cause.name(),
            reason: letter.reason.clone(),
            sender: letter.sender.as_ref().map(ToString::to_string),
            at: Time(letter.at),
        }
    }
}

impl From<&outlast_client::DeadLetterPage> for DeadLetterPage {
    fn from(page: &outlast_client::DeadLetterPage) -> Self {
        Self {
            dead_letters: page.dead_letters.iter().map(DeadLetter::from).collect(),
            next: page.next.map(|id| id.to_string()),
        }
    }
}
