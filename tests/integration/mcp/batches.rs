//! Batches: every request in one gets exactly one response, and a notification gets none.

use serde_json::{Value, json};

use super::{CIRCUIT_OPEN, INTERNAL_ERROR, TIMEOUT};
use crate::support::mcp::{error, event, notification, result, tool_call};
use crate::support::{Proxy, Reply, Upstream, each};

fn batch() -> Value {
    let changed = notification("notifications/roots/list_changed", json!({}));
    json!([tool_call(1, "search", ""), changed, tool_call("two", "fetch", "")])
}

#[tokio::test]
async fn a_healthy_batch_passes_unchanged() {
    let responses = json!([result("two"), result(1)]);
    let rows = [
        Reply::json(200, &responses),
        Reply::sse().send(event(&responses)),
        Reply::sse().send(event(result("two"))).send(event(result(1))),
    ];
    each(rows, async |reply| {
        let upstream = Upstream::always(reply.clone());
        let proxy = Proxy::api(&upstream, "").await;
        assert_eq!(proxy.rpc("api", batch()).await.body, reply.bytes());
        assert_eq!(upstream.last().body, batch().to_string());
        proxy.metric_reaches("fuseline_requests_total", &[("outcome", "success")], 1.0).await;
        assert_eq!(proxy.metric("fuseline_circuit_breaker_failures_total", &[]).await, Some(0.0));
    })
    .await;
}

#[tokio::test]
async fn a_failure_in_a_batch_counts_against_its_own_tool() {
    let upstream = Upstream::always(Reply::json(200, json!([result(1), error("two", -32603)])));
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    proxy.rpc("api", batch()).await;
    proxy.reaches("api/tool/fetch", "OPEN").await;
    assert_eq!(proxy.health().await["open_circuits"], json!(["api/tool/fetch"]));
}

#[tokio::test]
async fn an_open_tool_cannot_be_reached_through_a_batch() {
    let upstream = Upstream::always(Reply::json(200, error(1, -32603)));
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    proxy.use_tool("fetch", "").await;
    upstream.answer(Reply::json(200, json!([result(1)])));

    let answer = proxy.rpc("api", batch()).await;
    assert_eq!((answer.error_code("two"), answer.messages().len()), (CIRCUIT_OPEN, 2));
    assert!(upstream.requests()[1..].iter().all(|request| !request.json().to_string().contains("fetch")));
}

#[tokio::test]
async fn a_broken_batch_gets_an_error_for_each_request_still_unanswered() {
    let first = event(result(1));
    let rows = [
        (Reply::hang(), TIMEOUT, TIMEOUT),
        (Reply::status(500), INTERNAL_ERROR, INTERNAL_ERROR),
        (Reply::sse().send(&*first).stall(), None, TIMEOUT),
        (Reply::sse().send(&*first).cut(), None, INTERNAL_ERROR),
    ];
    each(rows, async |(reply, first, second)| {
        let upstream = Upstream::always(reply);
        let proxy = Proxy::api(&upstream, "timeouts: {request: 1s}").await;
        let answer = proxy.rpc("api", batch()).await;
        assert_eq!((answer.error_code(1), answer.error_code("two"), answer.messages().len()), (first, second, 2));
    })
    .await;
}

#[tokio::test]
async fn a_refused_batch_of_one_is_still_answered_with_an_array() {
    let upstream = Upstream::always(Reply::status(503));
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    proxy.use_tool("search", "").await;
    let answer = proxy.rpc("api", json!([tool_call(1, "search", "")])).await;
    assert_eq!(answer.json()[0]["error"]["code"].as_i64(), CIRCUIT_OPEN);
}
