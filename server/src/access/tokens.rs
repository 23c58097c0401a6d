//! Static tokens.

use axum::http::HeaderMap;
use outlast_core::{Invalid, limits::check_name};
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use super::{Admitted, Permissions, Stranger, site::header};

pub(super) const WRONG: Stranger = Stranger::Refused("the token is wrong");

/// The holders of tokens. Digests are compared, so that the time taken does not even tell a token's length.
#[derive(Default)]
pub(super) struct Tokens(Vec<(Digest, Admitted)>);

impl Tokens {
    pub(super) fn add(&mut self, name: &str, token: &str, permissions: Permissions) -> Result<(), Invalid> {
        check_name("the name of a token", name)?;
        let bad = |problem: &str| Err(Invalid::malformed(format!("the token of {name:?}"), problem));
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return bad("must be printable ASCII with no space, and not empty");
        }
        if let Some(other) = self.holder(token).and_then(|holder| holder.name) {
            return bad(&format!("is also that of {other:?}"));
        }
        self.0.push((digest(&SHA256, token.as_bytes()), Admitted { name: Some(name.into()), permissions }));
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn holder(&self, token: &str) -> Option<Admitted> {
        let shown = digest(&SHA256, token.as_bytes());
        let found = self.0.iter().find(|(known, _)| known.as_ref().ct_eq(shown.as_ref()).into());
        found.map(|(_, holder)| holder.clone())
    }
}

/// The tokens that a request shows.
pub(super) fn shown(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let bearer = header(headers, "authorization")
        .and_then(|value| value.split_once(' '))
        .and_then(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer").then_some(token.trim()));
    bearer.into_iter().chain(header(headers, "dapr-api-token")).filter(|token| !token.is_empty())
}
