//! Plain HTTP: the body of the proxy's own errors, and an upstream's `Retry-After`.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};
use serde_json::json;

use super::{Problem, Trouble};
use crate::http::HeadersExt;

pub(super) fn error_body(problem: &Problem) -> String {
    let (message, server_name) = (problem.message(), problem.upstream);
    let retry_after = problem.trouble.retry_after().map(|(seconds, _)| seconds);
    let body = match problem.trouble {
        Trouble::CircuitOpen { failure_count, last_failure, .. } => json!({
            "error": "circuit_breaker_open",
            "message": message,
            "server_name": server_name,
            "state": "OPEN",
            "retry_after": retry_after,
            "failure_count": failure_count,
            "last_failure_time": last_failure.map(|time| humantime::format_rfc3339_millis(time).to_string()),
        }),
        Trouble::Timeout { limit } => {
            json!({"error": "timeout", "message": message, "server_name": server_name, "timeout_ms": limit.as_millis()})
        }
        other if retry_after.is_some() => {
            json!({"error": other.reason(), "message": message, "server_name": server_name, "retry_after": retry_after})
        }
        other => json!({"error": other.reason(), "message": message, "server_name": server_name}),
    };
    body.to_string()
}

/// From `Retry-After` in seconds or as a date, or the finer `Retry-After-Ms` of LLM providers.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let seconds = |text: &str, scale: f64| Duration::try_from_secs_f64(text.trim().parse::<f64>().ok()? / scale).ok();
    let date = |text| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    let usual = || headers.text(header::RETRY_AFTER).and_then(|text| seconds(text, 1.0).or_else(|| date(text)));
    headers.text("retry-after-ms").and_then(|text| seconds(text, 1000.0)).or_else(usual).filter(|wait| !wait.is_zero())
}
