//! Why the proxy answers in an upstream's place. No address, credential or error chain gets here.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{Dialect, Subject, plain};
use crate::http::{REASON, json_response};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    CircuitOpen {
        retry_after: Duration,
        failure_count: u32,
        last_failure: Option<SystemTime>,
    },
    RateLimited {
        retry_after: Duration,
    },
    Timeout {
        limit: Duration,
    },
    Overloaded {
        retry_after: Duration,
    },
    /// The endpoint that held the caller's MCP session is no more.
    SessionGone,
    /// The proxy must exit, and the call is not over.
    ShuttingDown,
    Unreachable,
    UpstreamStatus(u16),
    Cut,
}

#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub trouble: Trouble,
    pub upstream: &'a str,
    pub circuit: &'a str,
    pub subject: Option<&'a Subject>,
}

impl Trouble {
    pub fn reason(self) -> &'static str {
        match self {
            Self::CircuitOpen { .. } => "circuit_open",
            Self::RateLimited { .. } => "rate_limited",
            Self::Timeout { .. } => "timeout",
            Self::Overloaded { .. } => "overloaded",
            Self::SessionGone => "session_gone",
            Self::ShuttingDown => "shutting_down",
            Self::Unreachable => "unreachable",
            Self::UpstreamStatus(_) | Self::Cut => "upstream_error",
        }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::CircuitOpen { .. } | Self::Overloaded { .. } | Self::ShuttingDown => StatusCode::SERVICE_UNAVAILABLE,
            Self::SessionGone => StatusCode::NOT_FOUND,
            Self::RateLimited { .. } => StatusCode::TOO_MANY_REQUESTS,
            Self::Timeout { .. } => StatusCode::GATEWAY_TIMEOUT,
            Self::Unreachable | Self::UpstreamStatus(_) | Self::Cut => StatusCode::BAD_GATEWAY,
        }
    }

    /// In fractional seconds, and rounded up to whole ones.
    pub fn retry_after(self) -> Option<(f64, u64)> {
        let (Self::CircuitOpen { retry_after, .. }
        | Self::RateLimited { retry_after }
        | Self::Overloaded { retry_after }) = self
        else {
            return None;
        };
        let seconds = (retry_after.as_secs_f64() * 1000.0).ceil().max(1.0) / 1000.0;
        Some((seconds, seconds.ceil() as u64))
    }
}

impl Problem<'_> {
    pub fn message(&self) -> String {
        let Self { upstream, circuit, .. } = self;
        let wait = self.trouble.retry_after().map_or(0, |(_, whole)| whole);
        match self.trouble {
            Trouble::CircuitOpen { .. } => format!("Circuit breaker open for {circuit}; retry in {wait}s"),
            Trouble::RateLimited { .. } => format!("Rate limit reached for {circuit}; retry in {wait}s"),
            Trouble::Timeout { limit } => format!("Call to {circuit} timed out after {}ms", limit.as_millis()),
            Trouble::Overloaded { .. } => format!("Too many calls in flight for {circuit}; retry in {wait}s"),
            Trouble::SessionGone => "Session not found; start a new one".to_owned(),
            Trouble::ShuttingDown => format!("The proxy shut down before the call to {circuit} was over"),
            Trouble::Unreachable => format!("Upstream {upstream} is unreachable"),
            Trouble::UpstreamStatus(status) => format!("Upstream {upstream} answered HTTP {status}"),
            Trouble::Cut => format!("Upstream {upstream} ended its answer before it was complete"),
        }
    }

    /// The reply to a call that has no JSON-RPC id.
    pub fn response(&self, dialect: Dialect) -> Response<Bytes> {
        let Dialect::Llm(api) = dialect else { return self.reply(self.trouble.status(), plain::error_body(self)) };
        let mut response = self.reply(self.trouble.status(), (api.error_body)(self).to_string());
        (api.add_error_headers)(self, response.headers_mut());
        // Otherwise the SDKs sleep for `Retry-After`, twice, and the caller does not fail fast.
        if matches!(self.trouble, Trouble::CircuitOpen { .. } | Trouble::Timeout { .. }) {
            response.headers_mut().insert("x-should-retry", HeaderValue::from_static("false"));
        }
        response
    }

    pub fn reply(&self, status: StatusCode, body: impl Into<Bytes>) -> Response<Bytes> {
        let mut response = json_response(status, body);
        let headers = response.headers_mut();
        headers.insert(REASON, HeaderValue::from_static(self.trouble.reason()));
        if let Some(circuit) = circuit_header(self.circuit) {
            headers.insert("x-fuseline-circuit", circuit);
        }
        if let Some((_, whole)) = self.trouble.retry_after() {
            headers.insert(header::RETRY_AFTER, whole.into());
        }
        response
    }
}

/// Callers choose the names of tools and models, so anything may be in them.
pub fn circuit_header(name: &str) -> Option<HeaderValue> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b' ');
    utf8_percent_encode(name, ESCAPED).to_string().try_into().ok()
}
