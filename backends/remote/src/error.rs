//! What a failed gRPC call means to the engine.

use std::{error::Error, iter};

use outlast_core::backend::StoreError;
use tonic::{Code, Status};

pub(crate) fn store_error(server: &str, status: &Status) -> StoreError {
    let cause = iter::successors(status.source(), |&error| error.source()).last();
    let reason = cause.map_or_else(|| status.message().to_owned(), ToString::to_string);
    match status.code() {
        Code::Unimplemented => {
            StoreError::Rejected(format!("{server} serves no store: is it the gRPC port of `outlast serve`?"))
        }
        Code::InvalidArgument | Code::OutOfRange => StoreError::Rejected(format!("{server}: {reason}")),
        _ => StoreError::Unavailable(format!("{server}: {reason}")),
    }
}

/// A server that refuses the token may be one of several, or in the middle of a change of tokens. So that is final
/// only when the store is opened, and work that is under way is kept.
pub(crate) fn opening_error(server: &str, status: &Status) -> StoreError {
    match status.code() {
        Code::Unauthenticated | Code::PermissionDenied => {
            StoreError::Rejected(format!("{server}: {}", status.message()))
        }
        _ => store_error(server, status),
    }
}
