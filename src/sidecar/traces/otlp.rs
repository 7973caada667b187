//! The part of OTLP's trace messages that Fuseline sends, with the field numbers of the protocol.

use std::time::{SystemTime, UNIX_EPOCH};

use prost::Message;

use crate::log;

const KIND_CLIENT: i32 = 3;
const STATUS_ERROR: i32 = 2;

#[derive(Message)]
pub struct ExportRequest {
    #[prost(message, required, tag = 1)]
    pub resource_spans: ResourceSpans,
}

#[derive(Message)]
pub struct ResourceSpans {
    #[prost(message, required, tag = 1)]
    pub resource: Resource,
    #[prost(message, required, tag = 2)]
    pub scope_spans: ScopeSpans,
}

#[derive(Clone, Message)]
pub struct Resource {
    #[prost(message, repeated, tag = 1)]
    pub attributes: Vec<Attribute>,
}

#[derive(Message)]
pub struct ScopeSpans {
    #[prost(message, required, tag = 1)]
    pub scope: Scope,
    #[prost(message, repeated, tag = 2)]
    pub spans: Vec<Span>,
}

#[derive(Message)]
pub struct Scope {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub version: String,
}

#[derive(Message)]
pub struct Span {
    #[prost(bytes, tag = 1)]
    pub trace_id: Vec<u8>,
    #[prost(bytes, tag = 2)]
    pub span_id: Vec<u8>,
    #[prost(string, tag = 3)]
    pub trace_state: String,
    #[prost(bytes, tag = 4)]
    pub parent_span_id: Vec<u8>,
    #[prost(string, tag = 5)]
    pub name: String,
    #[prost(int32, tag = 6)]
    pub kind: i32,
    #[prost(fixed64, tag = 7)]
    pub start_time_unix_nano: u64,
    #[prost(fixed64, tag = 8)]
    pub end_time_unix_nano: u64,
    #[prost(message, repeated, tag = 9)]
    pub attributes: Vec<Attribute>,
    #[prost(message, optional, tag = 15)]
    pub status: Option<Status>,
}

#[derive(Message)]
pub struct Status {
    #[prost(int32, tag = 3)]
    pub code: i32,
}

#[derive(Clone, Message)]
pub struct Attribute {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(message, required, tag = 2)]
    value: Text,
}

#[derive(Clone, Message)]
struct Text {
    #[prost(string, required, tag = 1)]
    string_value: String,
}

pub fn attribute(key: &str, value: &str) -> Attribute {
    Attribute { key: key.to_owned(), value: Text { string_value: value.to_owned() } }
}

impl From<log::Span> for Span {
    fn from(span: log::Span) -> Self {
        Self {
            trace_id: span.trace_id.to_be_bytes().into(),
            span_id: span.id.to_be_bytes().into(),
            trace_state: span.trace_state,
            parent_span_id: span.parent_id.map(|id| id.to_be_bytes().into()).unwrap_or_default(),
            name: span.name,
            kind: KIND_CLIENT,
            start_time_unix_nano: unix_nanos(span.start),
            end_time_unix_nano: unix_nanos(span.end),
            attributes: span.attributes.iter().map(|(key, value)| attribute(key, value)).collect(),
            status: span.has_failed.then_some(Status { code: STATUS_ERROR }),
        }
    }
}

fn unix_nanos(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}
