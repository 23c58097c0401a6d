//! Verifying a JWT, and reading a name and roles from its claims.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use openidconnect::{
    ClaimsVerificationError as Flaw, ClientId, JsonWebTokenType, Nonce, NonceVerifier,
    SignatureVerificationError as Signature,
    core::{CoreIdToken, CoreIdTokenVerifier, CoreProviderMetadata},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Provider, now};
use crate::access::{Stranger, tokens::WRONG};

/// How many seconds the provider's clock may be ahead.
const SKEW: i64 = 60;
/// A name must fit in a cookie.
const NAME_CHARS: usize = 128;

/// What a valid token says.
#[derive(Deserialize, Serialize)]
pub(super) struct Identity {
    pub(super) name: String,
    /// Only those that mean something here.
    pub(super) roles: Vec<String>,
    #[serde(skip)]
    pub(super) expires: i64,
}

impl Provider {
    pub(super) async fn verify(
        &self,
        text: &str,
        audience: &str,
        nonce: Option<&Nonce>,
    ) -> Result<Identity, Stranger> {
        let token: CoreIdToken = text.parse().map_err(|_| WRONG)?;
        let mut checked = check(&token, &*self.directory.current().await?, audience, nonce);
        // The provider may have a new key, which can even have the old one's id.
        if let Err(Flaw::SignatureVerification(Signature::NoMatchingKey | Signature::CryptoError(_))) =
            checked
        {
            checked = check(&token, &*self.directory.refreshed().await?, audience, nonce);
        }
        let expires = checked.map_err(|flaw| Stranger::Refused(reason(&flaw)))?;

        let claims = payload(text).ok_or(WRONG)?;
        if claims["nbf"].as_f64().is_some_and(|from| from > (now() + SKEW) as f64) {
            return Err(Stranger::Refused("the token is not valid yet"));
        }
        let names = ["preferred_username", "email", "name", "sub"].map(|claim| claims[claim].as_str());
        let name = names.into_iter().flatten().find(|name| !name.is_empty()).unwrap_or_default();
        let claimed = roles(&claims, &self.settings.roles_claim);
        Ok(Identity {
            name: name.chars().take(NAME_CHARS).collect(),
            roles: self.roles.keys().filter(|role| claimed.contains(&role.as_str())).cloned().collect(),
            expires,
        })
    }
}

/// Gives the time at which the token expires.
fn check(
    token: &CoreIdToken,
    provider: &CoreProviderMetadata,
    audience: &str,
    nonce: Option<&Nonce>,
) -> Result<i64, Flaw> {
    let (audience, keys) = (ClientId::new(audience.to_owned()), provider.jwks().clone());
    let types = ["jwt", "jose", "at+jwt"].map(|name| JsonWebTokenType::new(name.to_owned()).normalize());
    // A public client's verifier refuses `none` and shared secrets, whatever algorithms it allows.
    let verifier = CoreIdTokenVerifier::new_public_client(audience, provider.issuer().clone(), keys)
        .allow_any_alg()
        .set_allowed_jose_types(types.into_iter().flatten())
        .set_other_audience_verifier_fn(|_| true);
    let claims =
        token.claims(&verifier, |found: Option<&Nonce>| nonce.map_or(Ok(()), |own| own.verify(found)))?;
    Ok(claims.expiration().timestamp())
}

/// The library's own messages quote the token.
fn reason(flaw: &Flaw) -> &'static str {
    match flaw {
        Flaw::Expired(_) => "the token has expired",
        Flaw::InvalidAudience(_) => "the token is for another audience",
        Flaw::InvalidIssuer(_) => "the token is from another issuer",
        Flaw::InvalidNonce(_) => "the token is from another login",
        Flaw::SignatureVerification(Signature::NoSignature) => "the token is not signed",
        Flaw::SignatureVerification(_) => "the token is not signed with a key of the provider",
        _ => "the token is of a kind that is not supported",
    }
}

fn payload(token: &str) -> Option<Value> {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()
}

fn roles<'a>(claims: &'a Value, claim: &str) -> Vec<&'a str> {
    // Some providers name their claims with URLs, which have dots too.
    match claims.get(claim).or_else(|| claim.split('.').try_fold(claims, |outer, name| outer.get(name))) {
        Some(Value::Array(roles)) => roles.iter().filter_map(Value::as_str).collect(),
        Some(Value::String(scopes)) if matches!(claim, "scope" | "scp") => scopes.split(' ').collect(),
        Some(Value::String(role)) => vec![role.as_str()],
        _ => Vec::new(),
    }
}
