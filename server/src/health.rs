//! Whether the sidecar can serve, over gRPC and over HTTP. Probes carry no token, so these need none.

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::State, http::StatusCode, routing::get};
use outlast_core::engine::guest::roster;
use tokio::time::{sleep, timeout};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{grpc::SERVICE, sidecar::Hub};

/// How long the store may take to answer, and how often it is asked for gRPC's health service.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) fn routes(hub: Arc<Hub>) -> Router {
    Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(ready))
        // Dapr's SDKs wait for these.
        .route("/v1.0/healthz", get(ready_for_dapr))
        .route("/v1.0/healthz/outbound", get(ready_for_dapr))
        .with_state(hub)
}

/// Keeps gRPC's health service up to date, until the sidecar stops.
pub(crate) async fn report(hub: Arc<Hub>, mut reporter: HealthReporter) {
    let mut last = None;
    while !hub.stopped.is_cancelled() {
        let status =
            if trouble(&hub).await.is_none() { ServingStatus::Serving } else { ServingStatus::NotServing };
        if last.replace(status) != Some(status) {
            for service in ["", SERVICE] {
                reporter.set_service_status(service, status).await;
            }
        }
        let change = if hub.stopping.is_cancelled() { &hub.stopped } else { &hub.stopping };
        change.run_until_cancelled(sleep(PATIENCE)).await;
    }
    // This ends the streams of those who watch.
    for service in ["", SERVICE] {
        reporter.clear_service_status(service).await;
    }
}

async fn ready(State(hub): State<Arc<Hub>>) -> (StatusCode, &'static str) {
    trouble(&hub).await.map_or((StatusCode::OK, "ready\n"), |why| (StatusCode::SERVICE_UNAVAILABLE, why))
}

async fn ready_for_dapr(State(hub): State<Arc<Hub>>) -> StatusCode {
    trouble(&hub).await.map_or(StatusCode::NO_CONTENT, |_| StatusCode::SERVICE_UNAVAILABLE)
}

async fn trouble(hub: &Hub) -> Option<&'static str> {
    if hub.stopping.is_cancelled() {
        return Some("the sidecar is stopping\n");
    }
    let answer = timeout(PATIENCE, hub.client.store().backend().instance(&roster::holder())).await;
    (!matches!(answer, Ok(Ok(_)))).then_some("the store does not answer\n")
}
