//! Replies in JSON, and the links in them.

use std::convert::Infallible;

use axum::{
    extract::{FromRequestParts, NestedPath, RawPathParams},
    http::{
        HeaderName, StatusCode,
        header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, X_CONTENT_TYPE_OPTIONS},
        request::Parts,
    },
    response::{IntoResponse, Response},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

use super::Problem;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub(super) type Reply = Result<Response, Problem>;

/// The path that callers find the routes under, with no slash at its end. Where the public URL says so, it is in
/// the request's extensions.
#[derive(Clone)]
pub(crate) struct Prefix(pub(crate) String);

pub(super) fn json(value: &impl Serialize) -> Reply {
    let unwritable =
        |error: serde_json::Error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string());
    let headers = [
        (CONTENT_TYPE, "application/json"),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((headers, serde_json::to_vec(value).map_err(unwritable)?).into_response())
}

/// The reply to a call that gives nothing.
pub(super) fn done((): ()) -> Response {
    StatusCode::NO_CONTENT.into_response()
}

impl Prefix {
    /// The header that points to a member of a collection, such as `instances`.
    pub(super) fn location(&self, collection: &str, id: &str) -> [(HeaderName, String); 1] {
        // A client would resolve these two, however they were encoded.
        let escape = if matches!(id, "." | "..") { "@" } else { "" };
        [(LOCATION, format!("{}/api/v1/{collection}/{escape}{}", self.0, utf8_percent_encode(id, RESERVED)))]
    }
}

impl<S: Sync> FromRequestParts<S> for Prefix {
    type Rejection = Infallible;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Infallible> {
        if let Some(public) = request.extensions.get::<Self>() {
            return Ok(public.clone());
        }
        let captured = RawPathParams::from_request_parts(request, &()).await.ok();
        let pattern = request.extensions.get::<NestedPath>().map_or("", NestedPath::as_str);
        // The prefix is a pattern, and can have parameters of its own, such as a tenant.
        let fill = |path: String, (name, value): (&str, &str)| {
            path.replacen(&format!("{{{name}}}"), &utf8_percent_encode(value, RESERVED).to_string(), 1)
        };
        Ok(Self(captured.iter().flatten().fold(pattern.trim_end_matches('/').to_owned(), fill)))
    }
}
