//! Answering through an outage: fallback, retries and limits.

mod at_most_once;
mod cached;
mod chains;
mod check;
mod concurrency;
mod credentials;
mod models;
mod rate;
mod respond;
mod retries;
mod sessions;
mod slow;

use serde_json::Value;

use crate::support::{Answer, Config, Proxy, Upstream};

/// One failure opens a circuit for longer than any test lasts.
const FRAGILE: &str = "breaker: {failure_threshold: 1, early_probes: false}";
/// Every call reaches the upstream, however many fail.
const NO_BREAKER: &str = "breaker: {mode: off}";
const TO_SPARE: &str = "fallback: [{upstream: spare}]";

/// The upstream `api` with `settings`, and `spare` with none.
async fn with_spare(api: impl std::fmt::Display, settings: &str, spare: &Upstream) -> Proxy {
    Proxy::start(Config::api(api, settings).upstream("spare", spare, "")).await
}

/// Empty when no fallback made the reply.
fn served_by(answer: &Answer) -> &str {
    answer.header("x-fuseline-served-by")
}

/// The `data` of the JSON-RPC error with which a limit refused the request `id`.
fn limit_error(answer: &Answer, id: impl Into<Value>) -> Value {
    let mut error = answer.response(id)["error"].take();
    assert_eq!(error["code"], -32001, "{answer:?}");
    assert!(error["data"]["retry_after_seconds"].as_u64() >= Some(1), "{answer:?}");
    error["data"].take()
}

/// Waits for a counter, which may move just after the caller has its answer, and checks that it went no further.
async fn assert_count(proxy: &Proxy, name: &str, labels: &[(&str, &str)], expected: usize) {
    proxy.metric_reaches(name, labels, expected as f64).await;
    assert_eq!(proxy.metric(name, labels).await, Some(expected as f64), "{name}{labels:?}");
}
