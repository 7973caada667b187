//! `rate_limit`. A window of an hour keeps the counts free of the clock.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;

use super::{FRAGILE, assert_count, limit_error, served_by};
use crate::support::llm::APIS;
use crate::support::llm::Api::Chat;
use crate::support::mcp::{self, result, tool_call};
use crate::support::{Config, Launch, Proxy, Reply, Upstream, eventually};

const REFUSED: &str = "fuseline_limit_rejected_total";

fn hourly(requests: u32) -> String {
    format!("rate_limit: {{requests: {requests}, per: 1h}}")
}

/// Why the proxy refused each of these tools in turn, or nothing.
async fn reasons(proxy: &Proxy, tools: &[&str]) -> Vec<String> {
    let mut reasons = Vec::new();
    for tool in tools {
        reasons.push(proxy.use_tool(tool, "").await.reason().to_owned());
    }
    reasons
}

#[tokio::test]
async fn each_level_is_one_quota_for_all_under_it() {
    let (one, nine) = (hourly(1), hourly(9));
    // After `api` has run `get_a`: is there quota for it again, for `get_b`, for `send`, and on another upstream?
    for (defaults, settings, expected) in [
        ("", format!("tools: {{get_a: {{{one}}}}}"), [false, true, true, true]),
        ("", format!("tools: {{'get_*': {{{one}}}, get_a: {{{nine}}}}}"), [false, false, true, true]),
        ("", format!("tools: {{'*': {{{one}}}, 'get_*': {{{nine}}}}}"), [false, false, false, true]),
        ("", format!("{one}, tools: {{send: {{{nine}}}}}"), [false, false, false, true]),
        (&one, String::new(), [false; 4]),
    ] {
        let server = mcp::server();
        let config = Config::api(&server, &settings).upstream("other", &server, "");
        let proxy = Proxy::start(config.with(format!("defaults: {{{defaults}}}"))).await;
        assert_eq!(reasons(&proxy, &["get_a"]).await, [""]);
        let mut admitted = Vec::new();
        for (upstream, tool) in [("api", "get_a"), ("api", "get_b"), ("api", "send"), ("other", "get_a")] {
            admitted.push(proxy.rpc(upstream, tool_call(2, tool, "")).await.reason() != "rate_limited");
        }
        assert_eq!(admitted, expected, "{defaults} {settings}");
    }
}

#[tokio::test]
async fn a_refusal_speaks_the_callers_protocol_and_is_no_failure() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, &format!("{}, {FRAGILE}, retry: {{attempts: 3}}", hourly(1))).await;
    proxy.draw("api", &[200]).await;

    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.reason()), (429, "rate_limited"));
    assert!((3500..=3600).contains(&answer.retry_after()) && answer.json()["error"].is_string(), "{answer:?}");
    assert_eq!(limit_error(&proxy.rpc("api", tool_call("a", "send", "")).await, "a")["reason"], "rate_limited");
    for api in APIS {
        let answer = api.call(&proxy, "api", "big", true).await;
        api.assert_refusal(&answer, 429, "rate_limited");
        assert!(answer.retry_after() >= 3500);
    }
    assert_count(&proxy, REFUSED, &[("limit", "rate_limit")], 2 + APIS.len()).await;
    assert_count(&proxy, "fuseline_requests_total", &[("outcome", "rejected")], 2 + APIS.len()).await;
    for untouched in ["circuit_breaker_failures_total", "circuit_breaker_rejected_total", "retries_total"] {
        assert_eq!(proxy.metric(&format!("fuseline_{untouched}"), &[]).await, Some(0.0), "{untouched}");
    }
    assert_eq!(upstream.requests().len(), 1);
}

#[tokio::test]
async fn calls_at_once_on_several_workers_get_exactly_the_quota_or_the_burst() {
    for (limit, expected) in [("requests: 10", 10), ("requests: 10, burst: 3", 3)] {
        let upstream = Upstream::obedient();
        let config = Config::api(&upstream, &format!("rate_limit: {{{limit}, per: 1h}}"));
        let proxy = Launch::new(config).flags(&["--workers", "4"]).start().await;
        let answers = join_all((0..40).map(|_| proxy.get("/api").into_future())).await;
        assert_eq!(answers.iter().filter(|answer| answer.status == 429).count(), 40 - expected);
        assert_eq!(upstream.requests().len(), expected);
    }
}

#[tokio::test]
async fn quota_returns_after_the_window_however_many_calls_were_refused() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "rate_limit: {requests: 1, per: 500ms}").await;
    let began = Instant::now();
    proxy.draw("api", &[200]).await;
    eventually("the window to pass", async || proxy.get("/api").await.status == 200).await;
    assert!(began.elapsed() >= Duration::from_millis(500));
}

#[tokio::test]
async fn a_call_refused_by_a_circuit_or_another_limit_spends_no_quota() {
    let server = mcp::server();
    let settings = format!("{}, tools: {{flaky: {{{FRAGILE}}}, rare: {{{}}}}}", hourly(3), hourly(1));
    let proxy = Proxy::api(&server, &settings).await;
    proxy.use_tool("flaky", "fail").await;
    assert_eq!(reasons(&proxy, &["flaky"; 3]).await, ["circuit_open"; 3]);
    assert_eq!(reasons(&proxy, &["rare", "rare", "send", "send"]).await, ["", "rate_limited", "", "rate_limited"]);

    // The narrow limit comes first, and must give back what the wide one then refuses.
    let config = |wide| Config::api(&server, &format!("{}, tools: {{rare: {{{}}}}}", hourly(wide), hourly(2)));
    proxy.reload(config(3)).await;
    assert_eq!(reasons(&proxy, &["rare"; 2]).await, ["rate_limited"; 2]);
    proxy.reload(config(9)).await;
    assert_eq!(reasons(&proxy, &["rare"; 2]).await, ["", "rate_limited"]);
}

#[tokio::test]
async fn a_refused_call_takes_no_probe_slot() {
    let upstream = Upstream::obedient();
    let breaker = "breaker: {failure_threshold: 1, recovery_timeout: 100ms}";
    let config = |requests| Config::api(&upstream, &format!("{breaker}, {}", hourly(requests)));
    let proxy = Proxy::start(config(1)).await;
    proxy.draw("api", &[500]).await;
    proxy.reaches("api", "HALF_OPEN").await;
    for _ in 0..3 {
        assert_eq!(proxy.get("/api").await.reason(), "rate_limited");
    }
    assert_eq!(proxy.state("api").await, "HALF_OPEN");
    proxy.reload(config(2)).await;
    proxy.draw("api", &[200]).await;
    proxy.reaches("api", "CLOSED").await;
}

#[tokio::test]
async fn a_retry_spends_quota_and_a_refused_one_leaves_the_upstreams_answer() {
    let upstream = Upstream::always(Reply::status(500));
    let proxy = Proxy::api(&upstream, &format!("{}, retry: {{attempts: 4, backoff: 1ms}}", hourly(2))).await;
    assert_eq!((proxy.get("/api").await.status, upstream.requests().len()), (500, 2));
}

#[tokio::test]
async fn a_model_past_its_limit_falls_back() {
    let upstream = Upstream::always(Chat.healthy_stream());
    let proxy = Proxy::api(&upstream, &format!("models: {{big: {{{}, fallback: [{{model: b}}]}}}}", hourly(1))).await;
    for expected in ["", "api/model/b", "api/model/b"] {
        assert_eq!(served_by(&Chat.call(&proxy, "api", "big", true).await), expected);
    }
    assert_count(&proxy, REFUSED, &[("model", "big")], 2).await;
}

#[tokio::test]
async fn each_member_of_a_batch_spends_quota() {
    let upstream = Upstream::always(Reply::json(200, json!([result(1)])));
    let proxy = Proxy::api(&upstream, &hourly(1)).await;
    let answer = proxy.rpc("api", json!([tool_call(1, "send", ""), tool_call(2, "send", "")])).await;
    assert_eq!((answer.response(1), &limit_error(&answer, 2)["reason"]), (result(1), &json!("rate_limited")));
    assert_eq!(upstream.last().json(), json!([tool_call(1, "send", "")]));
}

#[tokio::test]
async fn a_reload_keeps_what_was_spent() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, &hourly(2)).await;
    proxy.draw("api", &[200, 200]).await;
    for (settings, expected) in [(hourly(1), [429, 429]), (hourly(3), [200, 429]), (String::new(), [200, 200])] {
        proxy.reload(Config::api(&upstream, &settings)).await;
        assert_eq!([proxy.get("/api").await.status, proxy.get("/api").await.status], expected, "{settings}");
    }
}
