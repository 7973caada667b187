//! The live page, and what it needs besides `/health`.

use bytes::Bytes;
use http::{HeaderValue, Response, header};
use serde_json::json;

use super::Process;
use super::{json_of, readiness, typed};
use crate::breaker::journal;
use crate::clock;

/// Nothing from outside, no inline script, and no framing, which could trick a click out of someone.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

pub fn serve(process: &Process, path: &str) -> Option<Response<Bytes>> {
    let mut response = match path {
        "/" => typed("text/html; charset=utf-8", include_str!("page/index.html")),
        "/page.css" => typed("text/css; charset=utf-8", include_str!("page/page.css")),
        "/page.js" => typed("text/javascript; charset=utf-8", include_str!("page/page.js")),
        "/overview" => overview(process),
        _ => return None,
    };
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Some(response)
}

fn overview(process: &Process) -> Response<Bytes> {
    let (not_ready, now) = (readiness::objection(&process.proxy, clock::now()), clock::now());
    let transition = |entry: &journal::Entry| {
        Some(json!({
            "circuit": entry.circuit()?.name,
            "time": clock::rfc3339(entry.at),
            "age": now.since(entry.at).as_millis(),
            "from": entry.transition.from,
            "to": entry.transition.to,
            "reason": <&str>::from(entry.transition.cause),
            "last_failure": entry.last_failure.map(|failure| failure.reason.name()),
        }))
    };
    let changes_state = |entry: &&journal::Entry| entry.transition.from != entry.transition.to;
    let transitions: Vec<_> = journal::read(&mut 0).iter().rev().filter(changes_state).filter_map(transition).collect();
    json_of(
        &json!({"not_ready": not_ready, "needs_token": process.admin_token().is_some(), "transitions": transitions}),
    )
}
