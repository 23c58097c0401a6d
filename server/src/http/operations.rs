//! What is of the server as a whole: counts, metrics, and the description of its routes.

use std::sync::LazyLock;

use axum::{
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use utoipa::openapi::{
    Components, Info, OpenApi, Paths, Server,
    security::{Http, HttpAuthScheme, SecurityScheme},
};

use super::{
    Api, Problem, Route,
    reply::{Prefix, Reply, json},
    table,
};
use crate::{Permission::Read, health, view::Counts};

pub(super) const SECURITY_SCHEME: &str = "token";

static DOCUMENT: LazyLock<OpenApi> = LazyLock::new(|| {
    let (mut paths, mut components) = (Paths::new(), Components::new());
    for route in table().into_iter().chain(health::routes()) {
        route.describe(&mut paths, &mut components);
    }
    components.add_security_scheme(SECURITY_SCHEME, SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    let mut document = OpenApi::new(Info::new("Outlast", env!("CARGO_PKG_VERSION")), paths);
    document.components = Some(components);
    document
});

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::get("/api/v1/counts", Read, counts)
            .named("counts", "Counts the instances by status, and the work that waits for a worker")
            .gives::<Counts>(200, "The counts"),
        Route::get("/api/v1/openapi.json", None, openapi)
            .named("openapi", "Describes the routes")
            .lenient()
            .says(200, "This document"),
        Route::get("/metrics", Read, metrics)
            .named("metrics", "Gives the metrics of this process")
            .lenient()
            .says(200, "Prometheus' text format"),
    ]
}

async fn counts(State(api): State<Api>) -> Reply {
    json(&Counts::from(&api.client.counts().await?))
}

async fn openapi(Prefix(prefix): Prefix) -> Reply {
    let mut document = DOCUMENT.clone();
    document.servers = Some(vec![Server::new(if prefix.is_empty() { "/" } else { &prefix })]);
    json(&document)
}

async fn metrics(State(api): State<Api>) -> Reply {
    let missing = || Problem::new(StatusCode::NOT_FOUND, "this server was given no way to render metrics");
    let render = api.metrics.ok_or_else(missing)?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], render()).into_response())
}
