//! Cancellation and resumption, where one call spans several HTTP requests.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use super::TIMEOUT;
use crate::support::mcp::{self, error, event, notification, progress, result, tool_call};
use crate::support::{Gate, Proxy, Reply, Upstream, each};

const PRIMING_EVENT: &str = "id: event-1\nretry: 100\ndata: \n\n";

#[tokio::test]
async fn a_timeout_is_followed_by_a_cancellation_in_the_same_session() {
    let upstream = mcp::server();
    let settings = "timeouts: {request: 500ms}, headers: {x-team: blue}";
    let proxy = Proxy::api(format!("{upstream}/mcp"), settings).await;
    let call = proxy.rpc_in_session("api", tool_call("call-1", "search", "hang")).header("authorization", "Bearer key");
    assert_eq!(call.await.error_code("call-1"), TIMEOUT);

    let (original, cancellation) = (upstream.request(1).await, upstream.request(2).await);
    let message = cancellation.json();
    assert_eq!(message["method"], "notifications/cancelled");
    assert!(message["params"]["requestId"] == "call-1" && message.get("id").is_none(), "{message}");
    assert_eq!((&*cancellation.method, &*cancellation.target), ("POST", "/mcp"));
    for header in ["mcp-session-id", "mcp-protocol-version", "authorization", "x-team", "content-type", "accept"] {
        assert_eq!(cancellation.header(header), original.header(header), "{header}");
    }
    original.ended().await;
}

#[tokio::test]
async fn the_stateless_revision_is_cancelled_by_closing_the_stream() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "tools: {slow: {timeouts: {request: 500ms}}}").await;
    assert_eq!(proxy.rpc_stateless("api", tool_call(1, "slow", "hang")).await.error_code(1), TIMEOUT);
    upstream.request(1).await.ended().await;

    // A notification, had one been sent, would be ahead of this call.
    proxy.rpc_stateless("api", tool_call(2, "fast", "succeed")).await;
    assert!(upstream.requests().iter().all(|request| request.json()["method"] == "tools/call"));
}

#[tokio::test]
async fn a_cancellation_by_the_caller_is_neutral_when_early_and_a_timeout_when_late() {
    each([("1m", "neutral"), ("2s", "tool: timeout")], async |(timeout, verdict)| {
        let cancelled = Gate::default();
        let upstream = Upstream::always(Reply::sse().wait(&cancelled));
        let proxy = Proxy::api(&upstream, &format!("timeouts: {{request: {timeout}}}")).await;
        let stream = proxy.rpc_in_session("api", tool_call(1, "search", "")).open().await;
        sleep(Duration::from_millis(1100)).await;

        upstream.answer(Reply::status(202));
        let cancellation = notification("notifications/cancelled", json!({"requestId": 1}));
        assert_eq!(proxy.rpc_in_session("api", &cancellation).await.status, 202);
        // A server sends no response to a cancelled request: it just ends the stream.
        cancelled.open();
        stream.finish().await;
        proxy.metric_reaches("fuseline_requests_total", &[("tool", "search")], 1.0).await;
        assert_eq!(proxy.verdict("api").await, verdict);
        assert!(upstream.requests().iter().any(|request| request.json() == cancellation));
    })
    .await;
}

#[tokio::test]
async fn a_caller_who_leaves_with_the_response_in_hand_has_succeeded() {
    let upstream = Upstream::always(Reply::sse().send(event(result(1))).stall());
    let proxy = Proxy::api(&upstream, "").await;
    proxy.rpc_in_session("api", tool_call(1, "search", "")).open().await.until("done").await;
    assert_eq!(proxy.verdict("api").await, "success");
}

#[tokio::test]
async fn a_deliberate_close_is_not_a_failure_and_the_call_resumes() {
    let upstream = Upstream::always(Reply::sse().send(PRIMING_EVENT));
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    let closed = proxy.rpc_in_session("api", tool_call(1, "search", "")).await;
    assert_eq!((&*closed.text(), closed.aborted), (PRIMING_EVENT, false));

    upstream.answer(Reply::sse().send("id: event-2\n").send(event(result(1))));
    let resumed = proxy.get("/api").header("mcp-session-id", "session-1").header("last-event-id", "event-1").await;
    assert_eq!(resumed.messages(), [result(1)]);
    assert_eq!(upstream.last().header("last-event-id"), "event-1");
    assert_eq!(proxy.health().await["open_circuits"], json!([]));
}

#[tokio::test]
async fn a_failure_that_arrives_on_the_resumed_stream_counts_against_the_tool() {
    let upstream = Upstream::always(Reply::sse().send(PRIMING_EVENT));
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    proxy.rpc_in_session("api", tool_call(1, "search", "")).await;
    upstream.answer(Reply::sse().send(event(error(1, -32603))));
    proxy.get("/api").header("mcp-session-id", "session-1").header("last-event-id", "event-1").await;
    proxy.reaches("api/tool/search", "OPEN").await;
}

#[tokio::test]
async fn a_broken_connection_is_a_failure_even_where_the_stream_could_resume() {
    let upstream = Upstream::always(Reply::sse().send(PRIMING_EVENT).send(event(progress())).cut());
    let proxy = Proxy::api(&upstream, "").await;
    let answer = proxy.rpc_in_session("api", tool_call(1, "search", "")).await;
    assert!(answer.error_code(1).is_some());
    assert_eq!(proxy.verdict("api").await, "tool: cut_stream");
    // The server would keep the tool running for a client that resumes.
    let cancellation = upstream.request(2).await.json();
    assert!(cancellation["method"] == "notifications/cancelled" && cancellation["params"]["requestId"] == 1);
}

#[tokio::test]
async fn a_server_that_closes_every_resumed_stream_cannot_defeat_the_deadline() {
    let upstream = Upstream::always(Reply::sse().send(PRIMING_EVENT));
    let proxy = Proxy::api(&upstream, "timeouts: {request: 300ms}").await;
    proxy.rpc_in_session("api", tool_call(1, "search", "")).await;
    crate::support::eventually("the timeout", async || {
        let resume = proxy.get("/api").header("mcp-session-id", "session-1").header("last-event-id", "event-1");
        resume.await.text().contains("timed out")
    })
    .await;
    assert_eq!(proxy.verdict("api").await, "tool: timeout");
}

#[tokio::test]
async fn a_task_result_that_ends_with_no_response_gets_an_error() {
    let upstream = Upstream::always(Reply::sse().send(": working\n\n"));
    let proxy = Proxy::api(&upstream, "").await;
    let answer = proxy.rpc_in_session("api", crate::support::mcp::request(1, "tasks/result", json!({}))).await;
    assert_eq!(answer.error_code(1), Some(-32603));
}
