//! Sets OpenTelemetry up so that it can take spans that outlive processes.

use std::{cell::Cell, sync::Arc};

use opentelemetry::trace::{SpanId, TraceId, TracerProvider};
use opentelemetry_sdk::trace::{
    IdGenerator, RandomIdGenerator, Sampler, SdkTracer, SdkTracerProvider, TracerProviderBuilder,
};
use tracing::Subscriber;
use tracing_subscriber::{Layer, registry::LookupSpan};

thread_local! {
    /// The ids for the span that this thread is building, if they are not to be random.
    static CHOSEN: Cell<(Option<TraceId>, Option<SpanId>)> = const { Cell::new((None, None)) };
}

/// Sends the spans of orchestrations, activities and timers to OpenTelemetry, with the program's own.
///
/// Add its [`layer`](Self::layer) to the `tracing` subscriber of each process that has a worker or a client.
#[derive(Clone, Debug)]
pub struct OpenTelemetry {
    provider: SdkTracerProvider,
    tracing: Arc<Tracing>,
}

#[derive(Debug)]
pub(super) struct Tracing {
    pub(super) tracer: SdkTracer,
    pub(super) sampler: Sampler,
}

/// The layer by which the engine finds the tracer.
struct Anchor(Arc<Tracing>);

#[derive(Debug, Default)]
struct Ids(RandomIdGenerator);

impl OpenTelemetry {
    /// Builds `provider`, which has the exporters, with Outlast's generator of ids and with `sampler`.
    ///
    /// The sampler decides which new traces are kept, and every other span follows its parent. Several
    /// processes decide on the trace of one instance, so give them all the same one.
    pub fn new(provider: TracerProviderBuilder, sampler: Sampler) -> Self {
        let provider = provider
            .with_id_generator(Ids::default())
            .with_sampler(Sampler::parent_based(sampler.clone()))
            .build();
        Self { tracing: Arc::new(Tracing { tracer: provider.tracer("outlast"), sampler }), provider }
    }

    /// The layer of `tracing-opentelemetry`, with what Outlast adds. A subscriber needs no other for spans.
    pub fn layer<S>(&self) -> impl Layer<S> + use<S>
    where
        S: Subscriber + for<'span> LookupSpan<'span>,
    {
        let spans = tracing_opentelemetry::layer().with_tracer(self.tracing.tracer.clone());
        spans.and_then(Anchor(self.tracing.clone()))
    }

    /// The provider. Shut it down before the process ends, so that it sends what it still has.
    pub fn provider(&self) -> &SdkTracerProvider {
        &self.provider
    }
}

impl Tracing {
    /// That of this thread's subscriber.
    pub(super) fn current() -> Option<Arc<Self>> {
        tracing::dispatcher::get_default(|dispatch| Some(dispatch.downcast_ref::<Anchor>()?.0.clone()))
    }
}

impl<S: Subscriber> Layer<S> for Anchor {}

/// Gives the span that `build` makes this id, and this trace if it has no parent. The generator is the SDK's
/// only way to choose them.
pub(super) fn with_ids<T>(trace: TraceId, span: SpanId, build: impl FnOnce() -> T) -> T {
    CHOSEN.set((Some(trace), Some(span)));
    let built = build();
    CHOSEN.take();
    built
}

impl IdGenerator for Ids {
    fn new_trace_id(&self) -> TraceId {
        let (trace, span) = CHOSEN.get();
        CHOSEN.set((None, span));
        trace.unwrap_or_else(|| self.0.new_trace_id())
    }

    fn new_span_id(&self) -> SpanId {
        let (trace, span) = CHOSEN.get();
        CHOSEN.set((trace, None));
        span.unwrap_or_else(|| self.0.new_span_id())
    }
}
