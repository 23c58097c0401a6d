//! Who may call.

use axum::http::HeaderMap;
use outlast_core::Invalid;
use subtle::ConstantTimeEq;

/// The token that callers must show, if there is one.
pub(crate) struct Access(Option<String>);

impl Access {
    pub(crate) fn new(token: Option<String>) -> Result<Self, Invalid> {
        if token
            .as_ref()
            .is_some_and(|token| token.is_empty() || !token.bytes().all(|b| b.is_ascii_graphic()))
        {
            return Err(Invalid::malformed(
                "the token",
                "must be printable ASCII with no space, and not empty",
            ));
        }
        Ok(Self(token))
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn admits(&self, headers: &HeaderMap) -> bool {
        let Some(token) = &self.0 else { return true };
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let bearer = text("authorization")
            .and_then(|value| value.split_once(' '))
            .and_then(|(scheme, shown)| scheme.eq_ignore_ascii_case("bearer").then_some(shown.trim()));
        bearer
            .into_iter()
            .chain(text("dapr-api-token"))
            .any(|shown| shown.as_bytes().ct_eq(token.as_bytes()).into())
    }
}
