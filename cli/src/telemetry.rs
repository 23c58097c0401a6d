//! The logs, metrics and traces of `outlast serve`.

use std::{env, io, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Args;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use opentelemetry::Key;
use opentelemetry_otlp::{OTEL_EXPORTER_OTLP_ENDPOINT, OTEL_EXPORTER_OTLP_TRACES_ENDPOINT, WithTonicConfig};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    trace::{Sampler, SdkTracerProvider, SpanData, SpanExporter},
};
use outlast_client::OpenTelemetry;
use rustls::RootCertStore;
use tokio::{task::spawn_blocking, time::sleep};
use tonic::transport::{Channel, ClientTlsConfig};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// In seconds, from a turn to a step that takes an hour.
const BUCKETS: [f64; 14] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, 600.0, 3600.0];
/// The recorder keeps every sample until it is scraped or tidied.
const TIDY_EVERY: Duration = Duration::from_secs(5);
const EXPORT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
pub(crate) struct Settings {
    /// The least that is logged: error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", env = "OUTLAST_LOG", default_value = "info")]
    log: Level,
    /// Send traces to this collector over OTLP's gRPC, such as http://localhost:4317 [env: OTEL_EXPORTER_OTLP_ENDPOINT]
    #[arg(long, value_name = "URL")]
    otlp: Option<String>,
    /// The share of new traces to keep, from 0 to 1
    #[arg(long, value_name = "RATIO", default_value = "1", value_parser = ratio)]
    trace_ratio: f64,
}

/// What [`Settings::install`] has set up for the whole process.
pub(crate) struct Telemetry {
    metrics: PrometheusHandle,
    traces: Option<OpenTelemetry>,
}

/// An exporter that logs its failures, which the SDK would drop.
#[derive(Debug)]
struct Logged(opentelemetry_otlp::SpanExporter);

impl Settings {
    pub(crate) fn install(self) -> Result<Telemetry> {
        let variables = [OTEL_EXPORTER_OTLP_TRACES_ENDPOINT, OTEL_EXPORTER_OTLP_ENDPOINT];
        let collector =
            self.otlp.into_iter().chain(variables.into_iter().flat_map(env::var)).find(|url| !url.is_empty());
        let traces = collector.map(|url| traces(url, self.trace_ratio)).transpose()?;

        // Drivers can log what they send, passwords included.
        let logged = Targets::new().with_target("outlast", self.log).with_default(self.log.min(Level::WARN));
        let traced = Targets::new().with_target("outlast", Level::INFO);
        tracing_subscriber::registry()
            .with(tracing_subscriber::fmt::layer().with_writer(io::stderr).with_filter(logged))
            .with(traces.as_ref().map(|traces| traces.layer().with_filter(traced)))
            .init();

        let metrics = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
        let tidied = metrics.clone();
        tokio::spawn(async move {
            loop {
                sleep(TIDY_EVERY).await;
                tidied.run_upkeep();
            }
        });
        Ok(Telemetry { metrics, traces })
    }
}

impl Telemetry {
    pub(crate) fn metrics(&self) -> impl Fn() -> String + Send + Sync + 'static {
        let metrics = self.metrics.clone();
        move || metrics.render()
    }

    /// Sends the spans that are still waiting.
    pub(crate) async fn finish(self) {
        let Some(traces) = self.traces else { return };
        if let Ok(Err(error)) = spawn_blocking(move || traces.provider().shutdown()).await {
            tracing::warn!(%error, "the last spans were not sent");
        }
    }
}

fn traces(url: String, ratio: f64) -> Result<OpenTelemetry> {
    let exporter =
        opentelemetry_otlp::SpanExporter::builder().with_tonic().with_channel(channel(url)?).build();
    let exporter = Logged(exporter.context("cannot export traces")?);
    let provider = SdkTracerProvider::builder().with_resource(resource()).with_batch_exporter(exporter);
    Ok(OpenTelemetry::new(provider, Sampler::TraceIdRatioBased(ratio)))
}

fn channel(url: String) -> Result<Channel> {
    // The URL can hold a password, so no error repeats it.
    const EXPECTED: &str = "the OTLP collector must be a URL such as http://localhost:4317";
    let mut endpoint = Channel::from_shared(url).context(EXPECTED)?.timeout(EXPORT_TIMEOUT);
    ensure!(matches!(endpoint.uri().scheme_str(), Some("http" | "https")), EXPECTED);
    if endpoint.uri().scheme_str() == Some("https") {
        let mut trusted = RootCertStore::empty();
        trusted.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        endpoint = endpoint.tls_config(ClientTlsConfig::new().trust_anchors(trusted.roots))?;
    }
    Ok(endpoint.connect_timeout(EXPORT_TIMEOUT).connect_lazy())
}

/// What the environment says of this service, which is `outlast` unless it is given a name.
fn resource() -> Resource {
    let found = Resource::builder().build();
    match found.get(&Key::new("service.name")) {
        Some(name) if !name.as_str().starts_with("unknown_service") => found,
        _ => Resource::builder().with_service_name("outlast").build(),
    }
}

fn ratio(text: &str) -> Result<f64> {
    text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)).context("expected a number from 0 to 1")
}

impl SpanExporter for Logged {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.0
            .export(batch)
            .await
            .inspect_err(|error| tracing::warn!(%error, "cannot send spans to the collector"))
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}
