//! Places executions, activities and timers in a trace.
//!
//! An instance's `traceparent` header names the span above it. The id of an execution's own span follows from
//! the execution's id, so any process can put spans beneath it long before the one that closes it sends it.

use std::collections::HashMap;

use opentelemetry::{
    Context, KeyValue,
    propagation::TextMapPropagator,
    trace::{
        Span, SpanBuilder, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId,
        TraceState, Tracer,
    },
};
use opentelemetry_sdk::{
    propagation::TraceContextPropagator,
    trace::{SamplingDecision, ShouldSample},
};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use uuid::Uuid;

use super::opentelemetry::{Tracing, with_ids};
use crate::{ExecutionId, Failure, InstanceId, Terms, Timestamp, format::Record};

const PARENT: &str = "traceparent";
const STATE: &str = "tracestate";

/// Puts a new instance beneath the current span. A header that it already has stays, unless `is_copied`.
pub(crate) fn trace_caller(terms: &mut Terms, is_copied: bool) {
    if is_copied || !terms.headers().contains_key(PARENT) {
        let contexts = [tracing::Span::current().context(), Context::current()];
        if let Some(caller) = contexts.iter().find(|context| context.span().span_context().is_valid()) {
            inject(terms, caller);
        }
    }
}

/// Puts a child beneath its parent's execution, unless the code gave it a trace of its own.
pub(crate) fn trace_parent(child: &mut Terms, parent: &Record) {
    if child.headers().get(PARENT) == parent.terms.headers().get(PARENT)
        && let Some(tracing) = Tracing::current()
    {
        inject(child, &beneath(&tracing, parent.execution, &parent.terms));
    }
}

/// Puts an activity's span, which has not been entered, beneath the execution that called it.
pub fn place_activity(span: &tracing::Span, execution: ExecutionId, terms: &Terms) {
    if !span.is_disabled()
        && let Some(tracing) = Tracing::current()
    {
        // It fails only if a filter keeps the span from OpenTelemetry.
        let _ = span.set_parent(beneath(&tracing, execution, terms));
    }
}

pub(super) fn execution(id: &InstanceId, record: &Record, outcome: &'static str, failure: Option<&Failure>) {
    let Some(tracing) = Tracing::current() else { return };
    let (execution, terms) = (record.execution, &record.terms);
    let began = record.rewound_at.or(record.began_at).unwrap_or(record.created_at);
    let mut attributes = attributes(id, execution, outcome);
    attributes.push(KeyValue::new("outlast.attempt", i64::from(terms.attempt())));
    attributes.extend(record.version.clone().map(|version| KeyValue::new("outlast.version", version)));
    let name = format!("orchestration {}", record.name);
    let builder = SpanBuilder::from_name(name).with_start_time(began).with_attributes(attributes);
    // The execution's own span was sent when it failed, so what follows a rewind is a further one beneath it.
    let mut span = if record.rewound_at.is_some() {
        tracing.tracer.build_with_context(builder, &beneath(&tracing, execution, terms))
    } else {
        let build = || tracing.tracer.build_with_context(builder, &extract(terms));
        with_ids(own_trace(execution), own_span(execution), build)
    };
    if let Some(failure) = failure.filter(|_| record.status() != crate::Status::Cancelled) {
        span.set_attribute(KeyValue::new("error.type", failure.kind().to_owned()));
        span.set_status(Status::error(failure.message().to_owned()));
    }
    span.end_with_timestamp(record.updated_at.max(began).into());
}

pub(super) fn timer(
    id: &InstanceId,
    record: &Record,
    step: u32,
    began: Timestamp,
    purpose: &'static str,
    outcome: &'static str,
) {
    let Some(tracing) = Tracing::current() else { return };
    let mut attributes = attributes(id, record.execution, outcome);
    attributes.push(KeyValue::new("outlast.step", i64::from(step)));
    let builder =
        SpanBuilder::from_name(format!("timer {purpose}")).with_start_time(began).with_attributes(attributes);
    let parent = beneath(&tracing, record.execution, &record.terms);
    tracing
        .tracer
        .build_with_context(builder, &parent)
        .end_with_timestamp(record.updated_at.max(began).into());
}

fn attributes(id: &InstanceId, execution: ExecutionId, outcome: &'static str) -> Vec<KeyValue> {
    vec![
        KeyValue::new("outlast.instance", id.to_string()),
        KeyValue::new("outlast.execution", execution.to_string()),
        KeyValue::new("outlast.outcome", outcome),
    ]
}

/// The context of an execution's span. Every process comes to the same one.
fn beneath(tracing: &Tracing, execution: ExecutionId, terms: &Terms) -> Context {
    let caller = extract(terms).span().span_context().clone();
    let (trace, flags, state) = if caller.is_valid() {
        (caller.trace_id(), caller.trace_flags(), caller.trace_state().clone())
    } else {
        let trace = own_trace(execution);
        let sampled = tracing.sampler.should_sample(None, trace, "", &SpanKind::Internal, &[], &[]);
        let is_sampled = sampled.decision == SamplingDecision::RecordAndSample;
        (trace, TraceFlags::default().with_sampled(is_sampled), TraceState::default())
    };
    Context::new().with_remote_span_context(SpanContext::new(trace, own_span(execution), flags, true, state))
}

/// The trace of an instance that was started in none.
fn own_trace(execution: ExecutionId) -> TraceId {
    let half = |salt| u128::from(digest(execution.numbered(0), salt));
    TraceId::from((half("high") << 64) | half("low"))
}

fn own_span(execution: ExecutionId) -> SpanId {
    SpanId::from(digest(execution, "span"))
}

/// Evenly spread, as samplers need, and never zero, which is no id.
fn digest(execution: ExecutionId, salt: &str) -> u64 {
    let (high, low) = Uuid::new_v5(&Uuid::from_u128(execution.bits()), salt.as_bytes()).as_u64_pair();
    (high ^ low).max(1)
}

fn extract(terms: &Terms) -> Context {
    let header = |key: &str| Some((key.to_owned(), terms.headers().get(key)?.clone()));
    let carrier: HashMap<_, _> = [PARENT, STATE].into_iter().filter_map(header).collect();
    TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier)
}

/// Headers that have no room for it stay as they are, because tracing must not fail a start.
fn inject(terms: &mut Terms, context: &Context) {
    let mut carrier = HashMap::<String, String>::new();
    TraceContextPropagator::new().inject_context(context, &mut carrier);
    let mut traced = terms.clone();
    let headers = &mut traced.edit().headers;
    headers.remove(STATE);
    headers.extend(carrier.into_iter().filter(|(_, value)| !value.is_empty()));
    if traced.check().is_ok() {
        *terms = traced;
    }
}
