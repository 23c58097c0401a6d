//! What stands in for `spans.rs` without the feature `opentelemetry`.

use crate::{ExecutionId, Failure, InstanceId, Terms, Timestamp, format::Record};

pub(crate) fn trace_caller(_: &mut Terms, _: bool) {}

pub(crate) fn trace_parent(_: &mut Terms, _: &Record) {}

/// Does nothing.
pub fn place_activity(_: &tracing::Span, _: ExecutionId, _: &Terms) {}

pub(super) fn execution(_: &InstanceId, _: &Record, _: &'static str, _: Option<&Failure>) {}

pub(super) fn timer(_: &InstanceId, _: &Record, _: u32, _: Timestamp, _: &'static str, _: &'static str) {}
