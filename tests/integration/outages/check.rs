//! Mistakes in the keys for outages, which `fuseline check` finds before any call does.

use std::fs;

use crate::support::{Config, each, fuseline, output_of};

/// `api` is on line 2, and `spare` on line 3.
async fn check(api: &str, spare: &str) -> (Option<i32>, String) {
    let directory = tempfile::tempdir().unwrap();
    let config = Config::api("http://127.0.0.1:1", api).upstream("spare", "http://127.0.0.1:2", spare);
    fs::write(directory.path().join("test.yaml"), config.to_string()).unwrap();
    let mut command = fuseline();
    command.current_dir(directory.path()).args(["check", "test.yaml"]);
    output_of(command).await
}

#[tokio::test]
async fn every_cycle_is_refused() {
    let rows = [
        ("fallback: [{upstream: api}]", ""),
        ("models: {a: {fallback: [{model: a}]}}", ""),
        ("models: {a: {fallback: [{model: b}]}, b: {fallback: [{model: c}]}, c: {fallback: [{model: a}]}}", ""),
        ("models: {'a*': {fallback: [{model: b}]}, b: {fallback: [{model: a1}]}}", ""),
        ("fallback: [{cached: 1m}, {upstream: spare}]", "fallback: [{upstream: api}]"),
        ("tools: {t: {fallback: [{upstream: spare}]}}", "fallback: [{upstream: api}]"),
        (
            "models: {a: {fallback: [{upstream: spare, model: b}]}}",
            "models: {b: {fallback: [{upstream: api, model: a}]}}",
        ),
    ];
    each(rows, async |(api, spare)| {
        let (code, output) = check(api, spare).await;
        assert!(code == Some(1) && output.contains("test.yaml:2:") && output.contains("cycle"), "{api}: {output}");
    })
    .await;
}

#[tokio::test]
async fn chains_that_meet_or_share_a_list_are_no_cycles() {
    let rows = [
        ("fallback: [{model: small}]", ""),
        ("models: {'*': {fallback: [{model: a}, {model: b}]}}", ""),
        ("models: {a: {fallback: [{model: b}, {model: c}]}, b: {fallback: [{model: c}]}}", ""),
        ("tools: {t: {fallback: [{upstream: spare}]}}", "tools: {u: {fallback: [{upstream: api}]}}"),
        ("fallback: [{upstream: spare}], tools: {t: {fallback: []}}", ""),
    ];
    each(rows, async |(api, spare)| {
        let (code, output) = check(api, spare).await;
        assert_eq!(code, Some(0), "{api}: {output}");
    })
    .await;
}

#[tokio::test]
async fn a_mistake_is_reported_with_its_line_and_key() {
    let rows = [
        ("fallback: [{upstream: spear}]", "spare"),
        ("fallback: [{}]", "fallback"),
        ("fallback: [{cached: 1m, respond: Sorry}]", "fallback"),
        ("fallback: [{cached: soon}]", "cached"),
        ("fallback: [{respond: {status: 1000}}]", "respond"),
        ("tools: {t: {fallback: [{model: small}]}}", "tools.t.fallback"),
        ("protocol: anthropic, fallback: [{upstream: spare}]", "protocols"),
        ("retry: {attempts: 0}", "retry.attempts"),
        ("retry: {attempts: 11}", "retry.attempts"),
        ("retry: {budget: -1}", "retry.budget"),
        ("max_concurrent: 0", "max_concurrent"),
        ("max_queued: 1", "max_queued"),
        ("rate_limit: {per: 1s}", "requests"),
        ("rate_limit: {requests: 0}", "rate_limit.requests"),
        ("rate_limit: {requests: 1, per: 0s}", "rate_limit.per"),
        ("rate_limit: {requests: 1, burst: 2}", "rate_limit.burst"),
        ("breaker: {slow_calls: {longer_than: often}}", "longer_than"),
    ];
    each(rows, async |(api, named)| {
        let (code, output) = check(api, "protocol: openai").await;
        assert!(code == Some(1) && output.contains("test.yaml:2:") && output.contains(named), "{api}: {output}");
    })
    .await;
}
