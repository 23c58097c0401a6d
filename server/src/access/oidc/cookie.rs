//! Signed cookies. The browser keeps all the state, so any server with the secret can carry on.

use std::time::Duration;

use axum::http::{HeaderMap, header::COOKIE};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use outlast_core::Invalid;
use ring::{hmac, rand::SystemRandom};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use url::Url;

use super::{Oidc, now};

pub(super) const SESSION: &str = "outlast_session";
/// A login that has begun.
pub(super) const LOGIN: &str = "outlast_login";
const SECRET_BYTES: usize = 32;

pub(super) struct Seal(hmac::Key);

impl Seal {
    pub(super) fn new(settings: &Oidc) -> Result<Self, Invalid> {
        let bad = |problem| Invalid::malformed("the session secret", problem);
        let secret = match &settings.session_secret {
            Some(secret) if secret.len() < SECRET_BYTES => return Err(bad("must have 32 bytes or more")),
            Some(secret) => hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
            None => hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new())
                .map_err(|_| bad("cannot be made, since the system gives no random bytes"))?,
        };
        // Roles from one provider or client mean nothing to a server that trusts another.
        let scope = json!([settings.issuer, settings.client_id, settings.roles_claim]).to_string();
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&secret, scope.as_bytes()).as_ref())))
    }

    /// A `Set-Cookie` header for the pages under `base`.
    pub(super) fn set(&self, name: &str, value: &impl Serialize, life: Duration, base: &Url) -> String {
        let expires = now().saturating_add_unsigned(life.as_secs());
        let signed = format!("{name}={}", BASE64_URL_SAFE_NO_PAD.encode(json!([expires, value]).to_string()));
        let tag = BASE64_URL_SAFE_NO_PAD.encode(hmac::sign(&self.0, signed.as_bytes()));
        format!("{signed}.{tag}; {}", attributes(life, base))
    }

    /// The value of a cookie of this name that is genuine and has not expired.
    pub(super) fn open<T: DeserializeOwned>(&self, name: &str, headers: &HeaderMap) -> Option<T> {
        // Other programs on the host set cookies too, and not always in ASCII.
        let lines = headers.get_all(COOKIE).iter();
        lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).find_map(|cookie| {
            let (signed, tag) = str::from_utf8(cookie).ok()?.trim().rsplit_once('.')?;
            let content = signed.strip_prefix(name)?.strip_prefix('=')?;
            hmac::verify(&self.0, signed.as_bytes(), &BASE64_URL_SAFE_NO_PAD.decode(tag).ok()?).ok()?;
            let (expires, value): (i64, T) =
                serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(content).ok()?).ok()?;
            (now() < expires).then_some(value)
        })
    }
}

/// A `Set-Cookie` header that removes the cookie.
pub(super) fn clear(name: &str, base: &Url) -> String {
    format!("{name}=; {}", attributes(Duration::ZERO, base))
}

/// With `Strict`, the browser would not send the cookie on its way back from the provider.
fn attributes(life: Duration, base: &Url) -> String {
    let path = base.path().strip_suffix('/').filter(|path| !path.is_empty()).unwrap_or("/");
    let secure = if base.scheme() == "https" { "; Secure" } else { "" };
    format!("Path={path}; Max-Age={}; HttpOnly; SameSite=Lax{secure}", life.as_secs())
}
