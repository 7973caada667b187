//! Fuseline's spans as OpenTelemetry's own protobuf messages.

use std::time::{SystemTime, UNIX_EPOCH};

use indexmap::IndexMap;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};
use prost::Message;

use crate::log;

pub fn resource(attributes: &IndexMap<String, String>) -> Resource {
    Resource { attributes: attributes.iter().map(|(key, value)| attribute(key, value)).collect(), ..Default::default() }
}

/// The body of one export request.
pub fn encode(resource: &Resource, spans: Vec<log::Span>) -> Vec<u8> {
    let scope = InstrumentationScope {
        name: "fuseline".to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        ..Default::default()
    };
    let spans = spans.into_iter().map(span).collect();
    let scope_spans = vec![ScopeSpans { scope: Some(scope), spans, ..Default::default() }];
    let resource_spans = vec![ResourceSpans { resource: Some(resource.clone()), scope_spans, ..Default::default() }];
    ExportTraceServiceRequest { resource_spans }.encode_to_vec()
}

fn span(span: log::Span) -> Span {
    let failure = Status { code: StatusCode::Error.into(), ..Default::default() };
    Span {
        trace_id: span.trace_id.to_be_bytes().into(),
        span_id: span.id.to_be_bytes().into(),
        trace_state: span.trace_state,
        parent_span_id: span.parent_id.map(|id| id.to_be_bytes().into()).unwrap_or_default(),
        name: span.name,
        kind: SpanKind::Client.into(),
        start_time_unix_nano: unix_nanos(span.start),
        end_time_unix_nano: unix_nanos(span.end),
        attributes: span.attributes.iter().map(|(key, value)| attribute(key, value)).collect(),
        status: if span.has_failed { Some(failure) } else { None },
        ..Default::default()
    }
}

fn attribute(key: &str, value: &str) -> KeyValue {
    let value = AnyValue { value: Some(any_value::Value::StringValue(value.to_owned())) };
    KeyValue { key: key.to_owned(), value: Some(value), ..Default::default() }
}

fn unix_nanos(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}
