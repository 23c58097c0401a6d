//! The dashboard's login: the authorization code flow, with PKCE, state and nonce.

use std::time::Duration;

use axum::{
    extract::{FromRequestParts, NestedPath, State, rejection::NestedPathRejection},
    http::{
        HeaderMap, StatusCode, Uri,
        header::{CACHE_CONTROL, SET_COOKIE},
        request::Parts,
    },
    response::{AppendHeaders, IntoResponse, Redirect, Response},
};
use openidconnect::{
    AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, Nonce, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope,
    TokenResponse,
    core::{CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod},
};
use serde::{Deserialize, Serialize};
use url::Url;

use super::{Provider, cookie, fetch::causes};
use crate::{
    access::{Access, site},
    http::{Prefix, Problem},
};

/// How long someone may take at the provider.
const PATIENCE: Duration = Duration::from_secs(15 * 60);
/// The page to come back to must fit in a cookie.
const NEXT_BYTES: usize = 2048;

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

/// The dashboard's address as the browser sees it, with a slash at the end.
pub(in crate::access) struct Base(Url);

/// What the browser keeps while it is at the provider.
#[derive(Deserialize, Serialize)]
struct Begun {
    state: String,
    nonce: Nonce,
    verifier: PkceCodeVerifier,
    next: String,
}

pub(in crate::access) async fn begin(
    State(access): State<Access>,
    Base(base): Base,
    nested: Result<NestedPath, NestedPathRejection>,
    uri: Uri,
) -> Result<Response, Problem> {
    let (provider, client_id) = provider(&access)?;
    let client = provider.client(client_id, &base).await?;
    let scopes = ["profile"].into_iter().chain(provider.settings.scopes.iter().map(String::as_str));
    let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
    let (url, state, nonce) = client
        .authorize_url(CoreAuthenticationFlow::AuthorizationCode, CsrfToken::new_random, Nonce::new_random)
        .add_scopes(scopes.map(|scope| Scope::new(scope.to_owned())))
        .set_pkce_challenge(challenge)
        .url();

    // axum serves the root of a nested router only at the prefix itself, with or without its slash.
    let mut page = base.clone();
    if nested.is_ok_and(|prefix| !prefix.as_str().ends_with('/')) {
        page.set_path(base.path().trim_end_matches('/'));
    }
    // A link must not be able to send someone who has just logged in to another site.
    let next = parameter(&uri, "next").and_then(|next| page.join(&next).ok()).filter(|next| {
        (next.origin(), next.path()) == (page.origin(), page.path())
            || next.as_str().starts_with(base.as_str())
    });
    let next = next.filter(|next| next.as_str().len() <= NEXT_BYTES).unwrap_or(page).into();
    let begun = Begun { state: state.secret().clone(), nonce, verifier, next };
    Ok(redirect(url.as_str(), [provider.seal.set(cookie::LOGIN, &begun, PATIENCE, &base)]))
}

pub(in crate::access) async fn finish(
    State(access): State<Access>,
    Base(base): Base,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (provider, client_id) = provider(&access)?;
    let begun = provider.seal.open::<Begun>(cookie::LOGIN, &headers);
    let Some(begun) = begun.filter(|begun| parameter(&uri, "state").as_ref() == Some(&begun.state)) else {
        let detail = format!(
            "this login took too long, or began in another browser, or on a server with another session \
             secret: begin again at {base}"
        );
        return Err(Problem::new(StatusCode::BAD_REQUEST, detail));
    };
    let Some(code) = parameter(&uri, "code") else {
        let why: Vec<_> =
            ["error", "error_description"].iter().filter_map(|name| parameter(&uri, name)).collect();
        let detail = format!("the identity provider has refused the login: {}", why.join(": "));
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    };

    let client = provider.client(client_id, &base).await?;
    let token = provider.exchange(&client, code, begun.verifier).await.map_err(|error| {
        tracing::warn!(?error, "the OIDC provider gave no ID token for a login");
        Problem::new(StatusCode::BAD_GATEWAY, format!("the identity provider gave no ID token: {error}"))
    })?;
    let identity = provider.verify(&token, client_id, Some(&begun.nonce)).await?;
    tracing::info!(name = ?identity.name, roles = ?identity.roles, "logged in");
    let session = provider.seal.set(cookie::SESSION, &identity, provider.settings.session_length, &base);
    Ok(redirect(&begun.next, [session, cookie::clear(cookie::LOGIN, &base)]))
}

pub(in crate::access) async fn log_out(Base(base): Base) -> Response {
    (StatusCode::NO_CONTENT, [(SET_COOKIE, cookie::clear(cookie::SESSION, &base))]).into_response()
}

impl Provider {
    async fn client(&self, id: &str, base: &Url) -> Result<Client, Problem> {
        let metadata = self.directory.current().await?.as_ref().clone();
        let methods = metadata.token_endpoint_auth_methods_supported();
        let takes_basic = methods.is_none_or(|all| all.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let secret = self.settings.client_secret.clone().map(ClientSecret::new);
        let mut callback = base.clone();
        callback.set_path(&format!("{}auth/callback", base.path()));
        Ok(Client::from_provider_metadata(metadata, ClientId::new(id.to_owned()), secret)
            .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
            .set_redirect_uri(RedirectUrl::from_url(callback)))
    }

    /// Gives the ID token, which is yet to be verified.
    async fn exchange(
        &self,
        client: &Client,
        code: String,
        verifier: PkceCodeVerifier,
    ) -> Result<String, String> {
        let request = client.exchange_code(AuthorizationCode::new(code)).map_err(|error| causes(&error))?;
        match request.set_pkce_verifier(verifier).request_async(&self.directory.fetcher).await {
            Ok(tokens) => {
                tokens.id_token().map(ToString::to_string).ok_or_else(|| "its reply has none".into())
            }
            Err(RequestTokenError::ServerResponse(refusal)) => Err(refusal.to_string()),
            // The parser's message could quote a token.
            Err(RequestTokenError::Parse(error, _)) => {
                Err(format!("its reply is malformed at {}", error.path()))
            }
            Err(error) => Err(causes(&error)),
        }
    }
}

impl FromRequestParts<Access> for Base {
    type Rejection = Problem;

    /// A forged host gains nothing, since the provider redirects only to addresses that are registered.
    async fn from_request_parts(request: &mut Parts, access: &Access) -> Result<Self, Problem> {
        let Ok(Prefix(prefix)) = Prefix::from_request_parts(request, access).await;
        let is_secure = site::header(&request.headers, "x-forwarded-proto") == Some("https");
        let scheme = if is_secure { "https" } else { "http" };
        let seen = site::host(&request.headers, &request.uri)
            .and_then(|host| site::folder_url(&format!("{scheme}://{host}{prefix}")));
        let base = access.site.public_url.clone().or(seen);
        base.map(Self).ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "the request has no valid `Host`"))
    }
}

/// The provider, and the dashboard's client id there.
fn provider(access: &Access) -> Result<(&Provider, &str), Problem> {
    let found = access.provider.as_deref().and_then(|one| Some((one, one.settings.client_id.as_deref()?)));
    found.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "no login is set up (`--oidc-client-id`)"))
}

fn parameter(uri: &Uri, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

fn redirect<const N: usize>(to: &str, cookies: [String; N]) -> Response {
    let cookies = AppendHeaders(cookies.map(|cookie| (SET_COOKIE, cookie)));
    ([(CACHE_CONTROL, "no-store")], cookies, Redirect::to(to)).into_response()
}
