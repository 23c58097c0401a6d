//! Serves the dashboard's files from the binary. They hold no data, so they need no permission.

use std::sync::LazyLock;

use axum::{
    Router,
    http::{HeaderMap, StatusCode, header::*},
    response::{IntoResponse, Response},
    routing::get,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use ring::digest::{SHA256, digest};

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../dashboard/", $name)))),*]
    };
}

const PAGE: &str = include_str!("../dashboard/index.html");

const ASSETS: &[(&str, &str)] = embed![
    "actions.js",
    "again.js",
    "api.js",
    "bar.js",
    "dialog.js",
    "dom.js",
    "format.js",
    "history/graph.js",
    "history/layout.js",
    "history/reader.js",
    "history/row.js",
    "history/steps.js",
    "history/timeline.js",
    "icons.js",
    "json.js",
    "keys.js",
    "listing.js",
    "live.js",
    "logo.svg",
    "main.js",
    "notices.js",
    "orders.js",
    "pages/counts.js",
    "pages/dead-letters.js",
    "pages/effects.js",
    "pages/entities.js",
    "pages/instance.js",
    "pages/instances.js",
    "pages/schedules.js",
    "parts.js",
    "payload.js",
    "route.js",
    "session.js",
    "step-list.js",
    "storage.js",
    "style/all.css",
    "style/base.css",
    "style/content.css",
    "style/controls.css",
    "style/graph.css",
    "style/shell.css",
    "style/timeline.css",
    "theme.js",
];

/// The page's one inline script, which finds the other files, is allowed by its hash. Trusted types make the
/// browser refuse to parse any text as markup.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let script = PAGE.split_once("<script>").and_then(|(_, rest)| rest.split_once("</script>"));
    // A browser hashes it with Unix line ends, whichever the checkout has.
    let hash = hash(&script.unwrap_or_default().0.replace("\r\n", "\n"));
    format!(
        "default-src 'none'; script-src 'self' 'sha256-{hash}'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'"
    )
});

/// The page at `/`, and its files under `/assets`.
pub(crate) fn routes() -> Router {
    let assets = ASSETS.iter().map(|&(name, text)| (format!("/assets/{name}"), name, text));
    assets.chain([("/".to_owned(), "index.html", PAGE)]).fold(Router::new(), |router, (path, name, text)| {
        let tag = format!("\"{}\"", hash(text));
        router.route(&path, get(move |request: HeaderMap| async move { serve(name, text, &tag, &request) }))
    })
}

fn serve(name: &str, text: &'static str, tag: &str, request: &HeaderMap) -> Response {
    let headers = [
        (CONTENT_TYPE, media_type(name)),
        (CONTENT_SECURITY_POLICY, POLICY.as_str()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        // The browser asks each time, so that an upgrade never leaves it with a mix of old and new files.
        (CACHE_CONTROL, "no-cache"),
        (ETAG, tag),
    ];
    let known = request.get(IF_NONE_MATCH).and_then(|known| known.to_str().ok());
    if known.is_some_and(|known| known.contains(tag)) {
        return (StatusCode::NOT_MODIFIED, headers).into_response();
    }
    (headers, text).into_response()
}

fn media_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    }
}

fn hash(text: &str) -> String {
    STANDARD.encode(digest(&SHA256, text.as_bytes()))
}
