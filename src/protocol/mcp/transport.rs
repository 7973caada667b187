//! What MCP's HTTP transports add to JSON-RPC: sessions, resumption, cancellation, and the
//! `endpoint` event of 2024-11-05.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use super::Id;
use crate::http::{HeadersExt, RequestHeader};
use crate::protocol::Event;

pub const SESSION: &str = "mcp-session-id";
const LAST_EVENT: &str = "last-event-id";

pub fn session(headers: &HeaderMap) -> &[u8] {
    headers.get(SESSION).map(HeaderValue::as_bytes).unwrap_or_default()
}

/// Revisions are dates, so they sort as text.
fn revision(headers: &HeaderMap) -> &str {
    static REVISION: HeaderName = HeaderName::from_static("mcp-protocol-version");
    headers.text(&REVISION).unwrap_or_default()
}

pub(super) fn is_stateless(headers: &HeaderMap) -> bool {
    revision(headers) >= "2026-07-28"
}

pub fn resumed_from(headers: &HeaderMap) -> Option<&[u8]> {
    headers.get(LAST_EVENT).map(HeaderValue::as_bytes)
}

/// Follows a stream, to tell a close that invites the client to resume from a broken one.
#[derive(Default)]
pub struct Resumption {
    last_id: Vec<u8>,
    invited: bool,
}

impl Resumption {
    pub fn new(request: &HeaderMap) -> Self {
        let resumed = resumed_from(request).unwrap_or_default();
        Self { last_id: resumed.to_vec(), invited: !resumed.is_empty() }
    }

    pub fn follow(&mut self, event: &Event) {
        if let Some(id) = event.id {
            id.clone_into(&mut self.last_id);
        }
        // A server that means to close early primes the stream with an empty event, or a `retry`.
        self.invited |= event.has_retry || (event.id.is_some() && event.data.is_empty());
    }

    /// Whether the server keeps the stream for a client that loses it.
    pub fn is_offered(&self) -> bool {
        !self.last_id.is_empty()
    }

    /// The event id from which the client will resume, if it may.
    pub fn point(&self, request: &HeaderMap) -> Option<&[u8]> {
        let allowed = (self.invited || revision(request) >= "2025-11-25") && !is_stateless(request);
        (allowed && self.is_offered()).then_some(&self.last_id)
    }
}

/// The request that stops the work on a call, with the session and credentials of `original`.
pub fn cancellation(original: &RequestHeader, id: &Id, reason: &str) -> Option<(RequestHeader, Bytes)> {
    let mut head = original.clone();
    head.set_method(Method::POST);
    for stale in [LAST_EVENT, "mcp-method", "mcp-name", "content-encoding"] {
        head.remove_header(stale);
    }
    head.insert_header(header::CONTENT_TYPE, "application/json").ok()?;
    head.insert_header(header::ACCEPT, "application/json, text/event-stream").ok()?;
    let params = format!(r#"{{"requestId":{id},"reason":"{reason}"}}"#);
    Some((head, format!(r#"{{"jsonrpc":"2.0","method":"notifications/cancelled","params":{params}}}"#).into()))
}

/// The URL to which the client of a 2024 stream is to post.
pub fn endpoint<'a>(event: &'a Event) -> Option<&'a str> {
    (event.name == b"endpoint").then(|| str::from_utf8(event.data.trim_ascii()).ok())?
}

/// Whether a POST to `target` is of the 2024 transport, whose servers name the session in the query.
pub fn is_answered_on_stream(target: &str) -> bool {
    target.split_once('?').is_some_and(|(_, query)| query.to_ascii_lowercase().contains("session"))
}

pub fn with_endpoint(raw_event: &[u8], old: &str, new: &str) -> Bytes {
    let at = memchr::memmem::rfind(raw_event, old.as_bytes());
    let parts = at.and_then(|at| Some([raw_event.get(..at)?, new.as_bytes(), raw_event.get(at + old.len()..)?]));
    parts.map_or_else(|| raw_event.to_vec(), |parts| parts.concat()).into()
}
