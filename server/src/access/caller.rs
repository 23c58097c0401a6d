//! Who has sent a request, and what they may do.

use std::sync::Arc;

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
};
use tonic::Status;

use super::permission::{Permission, Permissions};
use crate::http::Problem;

/// The sender of a request. Over HTTP it is an extractor, and over gRPC it is in the request's extensions.
#[derive(Clone, Debug)]
pub(crate) struct Caller(Result<Admitted, Stranger>);

#[derive(Clone, Debug)]
pub(super) struct Admitted {
    /// There is none where no authentication is set up.
    pub(super) name: Option<Arc<str>>,
    pub(super) permissions: Permissions,
}

/// Why a caller has no permission at all. It never has any of the caller's text.
#[derive(Clone, Copy, Debug)]
pub(super) enum Stranger {
    /// The credentials are missing or not valid.
    Refused(&'static str),
    /// They may be valid, but the provider cannot be asked for its keys.
    Unverifiable,
}

const UNVERIFIABLE: &str = "the identity provider does not answer as it should: see the server's log";

impl Caller {
    pub(super) fn new(standing: Result<Admitted, Stranger>) -> Self {
        Self(standing)
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.0.as_ref().ok()?.name.as_deref()
    }

    pub(crate) fn may(&self, permission: Permission) -> bool {
        self.0.as_ref().is_ok_and(|admitted| admitted.permissions.has(permission))
    }

    /// Fails with 401 for a stranger, and with 403 for one who lacks the permission.
    pub(crate) fn require(&self, permission: Permission) -> Result<(), Problem> {
        match self.0 {
            Err(stranger) => Err(stranger.into()),
            Ok(_) if self.may(permission) => Ok(()),
            Ok(_) => Err(Problem::new(StatusCode::FORBIDDEN, self.lacks(permission))),
        }
    }

    /// The same over gRPC, for all of `permissions`. With none, it only refuses strangers.
    pub(crate) fn require_all(&self, permissions: &[Permission]) -> Result<(), Status> {
        match (&self.0, permissions.iter().find(|&&permission| !self.may(permission))) {
            (Err(Stranger::Refused(why)), _) => Err(Status::unauthenticated(*why)),
            (Err(Stranger::Unverifiable), _) => Err(Status::unavailable(UNVERIFIABLE)),
            (Ok(_), Some(&missing)) => Err(Status::permission_denied(self.lacks(missing))),
            (Ok(_), None) => Ok(()),
        }
    }

    fn lacks(&self, permission: Permission) -> String {
        format!("this needs the permission `{permission}`, which {:?} lacks", self.name().unwrap_or_default())
    }
}

impl From<Stranger> for Problem {
    fn from(stranger: Stranger) -> Self {
        match stranger {
            Stranger::Refused(why) => Self::new(StatusCode::UNAUTHORIZED, why),
            Stranger::Unverifiable => Self::new(StatusCode::SERVICE_UNAVAILABLE, UNVERIFIABLE),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Problem> {
        let unguarded = || Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "this route has no access check");
        request.extensions.get().cloned().ok_or_else(unguarded)
    }
}
