//! A span for each call, when the standard `OTEL_*` variables ask for them.
//!
//! The span is a child of the caller's. `traceparent` goes on unchanged, as every header does.

mod export;
mod otlp;

use std::sync::OnceLock;
use std::time::{SystemTime, UNIX_EPOCH};

use http::request::Parts;
use tokio::sync::mpsc;

pub use export::start;
use otlp::attribute;

use crate::breaker::{Circuit, Kind, MAX_NAME, Outcome};
use crate::clock;
use crate::protocol::Call;
use crate::wire::HeadersExt;

static TRACER: OnceLock<Tracer> = OnceLock::new();

struct Tracer {
    spans: mpsc::Sender<otlp::Span>,
    follows_parent: bool,
    ratio: f64,
}

/// A span that has begun.
pub struct Trace(Box<otlp::Span>);

impl Trace {
    #[inline]
    pub fn begin(request: &Parts, call: &Call) -> Option<Self> {
        TRACER.get()?.begin(request, call)
    }

    /// `error` is why the call failed or was refused.
    pub fn end(self, circuit: &Circuit, outcome: Outcome, error: Option<&str>) {
        let mut span = *self.0;
        span.end_time_unix_nano = unix_nanos();
        span.name = circuit.name.to_string();
        span.attributes.extend([
            attribute("fuseline.upstream", &circuit.upstream),
            attribute("fuseline.circuit", &circuit.name),
            attribute("fuseline.circuit.state", circuit.status(clock::now()).state.into()),
            attribute("fuseline.outcome", outcome.into()),
        ]);
        span.attributes.extend(error.map(|error| attribute("error.type", error)));
        span.status = error.map(|_| otlp::Status { code: otlp::STATUS_ERROR });
        // With the queue full the span is lost: a slow collector must not slow calls.
        TRACER.get().inspect(|tracer| drop(tracer.spans.try_send(span)));
    }
}

impl Tracer {
    fn begin(&self, request: &Parts, call: &Call) -> Option<Trace> {
        let in_message = call.rpc.as_ref().and_then(|rpc| rpc.trace_parent.as_deref()).and_then(parse_parent);
        let parent = in_message.or_else(|| request.headers.text("traceparent").and_then(parse_parent));
        let trace_id = parent.map_or_else(|| fastrand::u128(1..), |(trace_id, ..)| trace_id);
        let by_ratio = || self.ratio >= 1.0 || (trace_id as u64 as f64) < self.ratio * u64::MAX as f64;
        parent.filter(|_| self.follows_parent).map_or_else(by_ratio, |(.., sampled)| sampled).then_some(())?;

        let mut attributes = vec![attribute("http.request.method", request.method.as_str())];
        attributes.extend(call.subject.iter().filter(|subject| subject.name.len() <= MAX_NAME).map(|subject| {
            attribute(
                if subject.kind == Kind::Tool { "gen_ai.tool.name" } else { "gen_ai.request.model" },
                &subject.name,
            )
        }));
        Some(Trace(Box::new(otlp::Span {
            trace_id: trace_id.to_be_bytes().into(),
            span_id: fastrand::u64(1..).to_be_bytes().into(),
            trace_state: parent
                .and(request.headers.text("tracestate"))
                .filter(|state| state.len() <= 512)
                .unwrap_or_default()
                .to_owned(),
            parent_span_id: parent.map(|(_, span_id, _)| span_id.to_be_bytes().into()).unwrap_or_default(),
            kind: otlp::KIND_CLIENT,
            start_time_unix_nano: unix_nanos(),
            attributes,
            ..otlp::Span::default()
        })))
    }
}

/// A W3C `traceparent`: the trace, the parent span, and whether it is sampled.
fn parse_parent(text: &str) -> Option<(u128, u64, bool)> {
    let mut parts = text.trim().split('-');
    let mut hex = |digits| {
        let part =
            parts.next().filter(|part| part.len() == digits && part.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
        u128::from_str_radix(part, 16).ok()
    };
    let (version, trace_id, span_id, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    (version != 0xff && trace_id != 0 && span_id != 0).then_some((trace_id, span_id as u64, flags & 1 == 1))
}

fn unix_nanos() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}
