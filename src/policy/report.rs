//! Tells the log and the trace what became of a call, and by which rule.

use std::time::Duration;

use http::request::Parts;

use super::{Judgement, Refused, Share};
use crate::breaker::{Circuit, Kind, MAX_NAME, Outcome};
use crate::clock;
use crate::http::HeadersExt;
use crate::log::span::{self, Parent};
use crate::log::{Span, Throttle};
use crate::protocol::{Call, Finding, Trouble};

pub fn begin_span(request: &Parts, call: &Call) -> Option<Box<Span>> {
    if !span::is_recording() {
        return None;
    }
    let in_message = call.rpc.as_ref().and_then(|rpc| Parent::parse(rpc.trace_parent.as_deref()?));
    let parent = in_message.or_else(|| Parent::parse(request.headers.text("traceparent")?));
    let mut span = Span::begin(parent, request.headers.text("tracestate"))?;
    span.set("http.request.method", request.method.as_str());
    if let Some(subject) = &call.subject
        && subject.name.len() <= MAX_NAME
    {
        let key = if subject.kind == Kind::Tool { "gen_ai.tool.name" } else { "gen_ai.request.model" };
        span.set(key, &subject.name);
    }
    Some(Box::new(span))
}

/// `error` is why the call failed or was refused.
pub fn end_span(mut span: Span, circuit: &Circuit, outcome: Outcome, error: Option<&str>) {
    span.set("fuseline.upstream", &circuit.upstream);
    span.set("fuseline.circuit", &circuit.name);
    span.set("fuseline.circuit.state", circuit.status(clock::now()).state.into());
    span.set("fuseline.outcome", outcome.into());
    span.finish(&circuit.name, error);
}

pub fn log_verdict(circuit: &Circuit, finding: Finding, Judgement { ruling, rule }: Judgement, blamed: Option<Share>) {
    let verdict = <&str>::from(ruling.outcome());
    let reason = ruling.failure().map(|failure| failure.reason.name());
    let blamed = blamed.map(tracing::field::display);
    tracing::debug!(circuit = &*circuit.name, verdict, reason, blamed, rule, evidence = %finding, "verdict");
}

pub fn log_refusal(Refused { trouble, circuit }: &Refused) {
    if !tracing::enabled!(tracing::Level::DEBUG) {
        return;
    }
    let is_limit = circuit.kind != Kind::Quota && !matches!(trouble, Trouble::CircuitOpen { .. });
    let status = if is_limit { None } else { Some(circuit.status(clock::now())) };
    tracing::debug!(
        circuit = &*circuit.name,
        verdict = "rejected",
        rule = trouble.reason(),
        evidence = status.and_then(|status| status.last_failure).map(|(_, failure)| failure.to_string()),
        failure_count = status.map(|status| status.failure_count),
        retry_after = trouble.retry_after().map(|(seconds, _)| seconds),
        "refusal"
    );
}

pub fn log_timeout(circuit: &Circuit, limit: Duration) {
    static TIMEOUTS: Throttle = Throttle::new(10);
    if let Some(suppressed) = TIMEOUTS.pass() {
        tracing::warn!(circuit = &*circuit.name, timeout_ms = limit.as_millis() as u64, suppressed, "call timed out");
    }
}
