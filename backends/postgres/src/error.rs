//! Sorts the driver's errors into the contract's three kinds, and names the server in each.

use std::{error::Error as _, io, time::Duration};

use outlast_core::backend::StoreError;
use tokio_postgres::{Error, error::SqlState};

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

/// Why a request failed, before the server's name is added.
#[derive(Debug)]
pub(crate) enum Failure {
    Driver(Error),
    TimedOut(Duration),
    Unusable(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Driver(error)
    }
}

impl Failure {
    pub(crate) fn malformed_reply() -> Self {
        Self::Unusable("a function in the schema `outlast` gave a reply of the wrong shape".to_owned())
    }

    pub(crate) fn at(self, place: &str) -> StoreError {
        let (kind, problem): (Kind, _) = match self {
            Self::Driver(error) => (kind_of(&error), explain(&error)),
            Self::TimedOut(limit) => (StoreError::Unavailable, format!("no answer within {limit:?}")),
            Self::Unusable(problem) => (StoreError::Rejected, problem),
        };
        kind(format!("Postgres at {place}: {problem}"))
    }
}

type Kind = fn(String) -> StoreError;

fn kind_of(error: &Error) -> Kind {
    let Some(state) = error.code() else {
        let is_passing = match error.source().and_then(|cause| cause.downcast_ref::<io::Error>()) {
            Some(cause) => !cause.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()),
            None => error.is_closed(),
        };
        return if is_passing { StoreError::Unavailable } else { StoreError::Rejected };
    };
    match *state {
        SqlState::DISK_FULL | SqlState::OUT_OF_MEMORY => StoreError::Full,
        // A server that has become a standby refuses writes until the address leads to the new primary.
        SqlState::READ_ONLY_SQL_TRANSACTION | SqlState::LOCK_NOT_AVAILABLE => StoreError::Unavailable,
        // PgBouncer gives every error the code of a broken connection.
        _ if explain(error).contains("authentication failed") => StoreError::Rejected,
        // Connections, rollbacks, resources, shutdowns and cancellations, and the server's own I/O.
        _ if matches!(state.code().get(..2), Some("08" | "40" | "53" | "57" | "58")) => {
            StoreError::Unavailable
        }
        _ => StoreError::Rejected,
    }
}

/// The server's detail is left out, because it can quote users' data.
pub(crate) fn explain(error: &Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(server), _) => format!("{} (SQLSTATE {})", server.message(), server.code().code()),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
