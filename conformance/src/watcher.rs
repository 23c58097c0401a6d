//! Collects the spans, logs and metrics of one case, and nothing of the cases that run beside it.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    future::ready,
    panic::resume_unwind,
    sync::{Arc, LazyLock},
};

use metrics::{
    Counter, CounterFn, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder, SharedString, Unit,
};
use opentelemetry_sdk::{
    error::OTelSdkResult,
    trace::{Sampler, SdkTracerProvider, SpanData, SpanExporter},
};
use outlast_core::OpenTelemetry;
use parking_lot::Mutex;
use tracing::{Dispatch, Event, Level, Subscriber, field::Field, level_filters::LevelFilter};
use tracing_subscriber::{
    Layer,
    filter::Targets,
    layer::{Context, SubscriberExt},
    registry,
};

/// While `tracing` knows only one subscriber, another case's thread can cache a line as unwanted by all.
static BYSTANDERS: LazyLock<[Dispatch; 2]> =
    LazyLock::new(|| [(); 2].map(|()| Dispatch::new(registry().with(LevelFilter::OFF))));

#[derive(Clone, Debug, Default)]
pub(crate) struct Watcher {
    spans: Arc<Mutex<Vec<SpanData>>>,
    logs: Arc<Mutex<Vec<String>>>,
    /// The fields of the engine's own log lines.
    pub(crate) engine_logs: Arc<Mutex<Vec<String>>>,
    /// By `name label=value …`.
    series: Arc<Mutex<BTreeMap<String, Arc<Series>>>>,
}

#[derive(Debug, Default)]
struct Series(Mutex<Vec<f64>>);

/// Runs `case` on one thread, which has a subscriber and a recorder of its own. Its workers need a
/// `turn_limit` of `None` to stay on that thread.
pub(crate) async fn watched<F>(sampler: Sampler, case: impl FnOnce(Watcher) -> F + Send + 'static)
where
    F: Future<Output = ()>,
{
    LazyLock::force(&BYSTANDERS);
    let running = tokio::task::spawn_blocking(move || {
        let watcher = Watcher::default();
        let provider = SdkTracerProvider::builder().with_simple_exporter(watcher.clone());
        let subscriber = registry()
            .with(OpenTelemetry::new(provider, sampler).layer())
            .with(watcher.clone())
            .with(Targets::new().with_target("outlast", Level::INFO));
        let _subscribed = tracing::subscriber::set_default(subscriber);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        metrics::with_local_recorder(&watcher, || runtime.block_on(case(watcher.clone())));
    });
    running.await.unwrap_or_else(|error| resume_unwind(error.into_panic()));
}

impl Watcher {
    pub(crate) fn spans(&self) -> Vec<SpanData> {
        self.spans.lock().clone()
    }

    /// Each span as the names from its root down, with its outcome, in sorted order. A parent that was not
    /// sent shows as `?`.
    pub(crate) fn tree(&self) -> Vec<String> {
        fn path(span: &SpanData, all: &[SpanData]) -> String {
            let is_parent = |other: &&SpanData| {
                other.span_context.span_id() == span.parent_span_id
                    && other.span_context.trace_id() == span.span_context.trace_id()
            };
            match all.iter().find(is_parent) {
                Some(parent) => format!("{} / {}", path(parent, all), span.name),
                None if span.parent_span_id == opentelemetry::SpanId::INVALID => span.name.to_string(),
                None => format!("? / {}", span.name),
            }
        }
        let spans = self.spans();
        let line = |span| match attribute(span, "outlast.outcome") {
            Some(outcome) => format!("{}: {outcome}", path(span, &spans)),
            None => path(span, &spans),
        };
        let mut lines: Vec<_> = spans.iter().map(line).collect();
        lines.sort();
        lines
    }

    pub(crate) fn logs(&self) -> Vec<String> {
        self.logs.lock().clone()
    }

    /// What a histogram has recorded, or a counter was increased by.
    pub(crate) fn values(&self, series: &str) -> Vec<f64> {
        self.series.lock().get(series).map(|series| series.0.lock().clone()).unwrap_or_default()
    }

    pub(crate) fn total(&self, series: &str) -> u64 {
        self.values(series).iter().sum::<f64>() as u64
    }

    pub(crate) fn series(&self) -> Vec<String> {
        self.series.lock().keys().cloned().collect()
    }

    fn register(&self, key: &Key) -> Arc<Series> {
        let labels = key.labels().map(|label| format!("{}={}", label.key(), label.value()));
        let words: Vec<_> = [key.name().to_owned()].into_iter().chain(labels).collect();
        self.series.lock().entry(words.join(" ")).or_default().clone()
    }
}

pub(crate) fn attribute(span: &SpanData, key: &str) -> Option<String> {
    span.attributes.iter().find(|pair| pair.key.as_str() == key).map(|pair| pair.value.to_string())
}

impl SpanExporter for Watcher {
    fn export(&self, batch: Vec<SpanData>) -> impl Future<Output = OTelSdkResult> + Send {
        self.spans.lock().extend(batch);
        ready(Ok(()))
    }
}

impl<S: Subscriber> Layer<S> for Watcher {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.metadata().target().starts_with("outlast_conformance") {
            event.record(&mut |_: &Field, value: &dyn Debug| self.logs.lock().push(format!("{value:?}")));
        } else {
            event.record(&mut |_: &Field, value: &dyn Debug| {
                self.engine_logs.lock().push(format!("{value:?}"))
            });
        }
    }
}

impl Recorder for Watcher {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.register(key))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(self.register(key))
    }
}

impl CounterFn for Series {
    fn increment(&self, value: u64) {
        self.record(value as f64);
    }

    fn absolute(&self, value: u64) {
        *self.0.lock() = vec![value as f64];
    }
}

impl HistogramFn for Series {
    fn record(&self, value: f64) {
        self.0.lock().push(value);
    }
}
