//! One trace from a caller through an orchestration, its activities, a timer and a child, across a restart.
//!
//! It prints the spans that OpenTelemetry exports. A real program has an OTLP exporter in their place.

use std::{
    future::ready,
    sync::{Arc, Mutex},
    time::Duration,
};

use opentelemetry::SpanId;
use opentelemetry_sdk::{
    error::OTelSdkResult,
    trace::{Sampler, SdkTracerProvider, SpanData, SpanExporter},
};
use outlast_client::Client;
use outlast_sqlite::Sqlite;
use outlast_worker::{
    Activity, ActivityContext, Context, Event, OpenTelemetry, Orchestration, Result, Worker,
};
use tracing::{Instrument, Span, info, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{filter::LevelFilter, layer::SubscriberExt, util::SubscriberInitExt};

const ORDER: Orchestration<i64, String> = Orchestration::new("order");
const SHIPPING: Orchestration<(), String> = Orchestration::new("shipping");
const CHARGE: Activity<i64, ()> = Activity::new("charge");
const LABEL: Activity<(), String> = Activity::new("label");
const PACKED: Event<()> = Event::new("packed");

async fn order(ctx: Context, cents: i64) -> Result<String> {
    // The second worker replays this, and the span is still exported once.
    info_span!("order taken").in_scope(|| info!(cents));
    ctx.call(CHARGE, cents).await?;
    ctx.wait(PACKED).await?;
    ctx.sleep(Duration::from_millis(200)).await?;
    ctx.call(SHIPPING, ()).await
}

async fn charge(_: ActivityContext, cents: i64) -> Result<()> {
    Span::current().set_attribute("payment.cents", cents);
    tokio::time::sleep(Duration::from_millis(30)).instrument(info_span!("POST /charges")).await;
    Ok(())
}

fn deploy(store: &Sqlite) -> anyhow::Result<Worker> {
    Ok(Worker::builder(store.clone())
        .orchestration(ORDER, order)
        .orchestration(SHIPPING, |ctx: Context, ()| async move { ctx.call(LABEL, ()).await })
        .activity(CHARGE, charge)
        .activity(LABEL, |_, ()| async { Ok("parcel 7".to_owned()) })
        .start()?)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let collector = Collector::default();
    let provider = SdkTracerProvider::builder().with_batch_exporter(collector.clone());
    let telemetry = OpenTelemetry::new(provider, Sampler::AlwaysOn);
    tracing_subscriber::registry().with(telemetry.layer()).with(LevelFilter::INFO).init();

    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("tracing.db")).await?;
    let (client, first) = (Client::new(store.clone()), deploy(&store)?);
    let run = async { client.start(ORDER, 2500).await }.instrument(info_span!("POST /orders")).await?;
    client.wait(run.id()).until_started().await?;
    first.shutdown().await;

    let second = deploy(&store)?;
    client.raise(run.id(), PACKED, ()).await?;
    println!("Shipped as {}.\n", run.result().await?);
    second.shutdown().await;
    telemetry.provider().shutdown()?;

    let mut spans = collector.0.lock().expect("no exporter panics").clone();
    spans.sort_by_key(|span| span.start_time);
    print_beneath(&spans, SpanId::INVALID, 0);
    let taken = spans.iter().filter(|span| span.name == "order taken").count();
    anyhow::ensure!(taken == 1, "the replay repeated a span");
    Ok(())
}

#[derive(Clone, Debug, Default)]
struct Collector(Arc<Mutex<Vec<SpanData>>>);

impl SpanExporter for Collector {
    fn export(&self, batch: Vec<SpanData>) -> impl Future<Output = OTelSdkResult> + Send {
        self.0.lock().expect("no exporter panics").extend(batch);
        ready(Ok(()))
    }
}

fn print_beneath(spans: &[SpanData], parent: SpanId, depth: usize) {
    for span in spans.iter().filter(|span| span.parent_span_id == parent) {
        let took = span.end_time.duration_since(span.start_time).unwrap_or_default();
        let shown = span
            .attributes
            .iter()
            .filter(|pair| matches!(pair.key.as_str(), "outlast.outcome" | "payment.cents"));
        let notes: Vec<_> = shown.map(|pair| format!("{}={}", pair.key, pair.value)).collect();
        let name = format!("{}{}", "  ".repeat(depth), span.name);
        println!("{name:<28}{:>5} ms  {}", took.as_millis(), notes.join(" "));
        print_beneath(spans, span.span_context.span_id(), depth + 1);
    }
}
