//! MCP sessions across a fallback to another upstream.

use serde_json::json;

use super::{TO_SPARE, served_by, with_spare};
use crate::support::mcp::{self, error, event, notification, progress, request, result, tool_call};
use crate::support::{Gate, Port, Reply, Upstream};

const SESSION: &str = "mcp-session-id";

/// Creates the session `id`, and serves no other.
fn stateful(id: &'static str) -> Upstream {
    Upstream::new(move |received| {
        let message = received.json();
        match received.header(SESSION) {
            _ if message["method"] == "initialize" => Reply::json(200, result(1)).header(SESSION, id),
            "" => Reply::json(400, error(message["id"].clone(), -32600)),
            other if other != id => Reply::status(404),
            _ if message["id"].is_null() => Reply::status(202),
            _ => Reply::json(200, result(message["id"].clone())),
        }
    })
}

#[tokio::test]
async fn a_session_that_a_fallback_created_stays_there_after_the_first_upstream_returns() {
    let (port, spare) = (Port::reserve(), stateful("on-spare"));
    let proxy = with_spare(&port, TO_SPARE, &spare).await;
    let initialize = proxy.rpc("api", request(1, "initialize", json!({"protocolVersion": "2025-11-25"})));
    let answer = initialize.clone().await;
    assert_eq!((served_by(&answer), answer.header(SESSION)), ("spare", "on-spare"), "{answer:?}");

    let upstream = Upstream::on(port, Reply::json(200, result(1)).header(SESSION, "on-api"));
    for (call, status) in [
        (proxy.rpc("api", notification("notifications/initialized", json!({}))), 202),
        (proxy.rpc("api", tool_call(2, "send", "")), 200),
        (proxy.get("/api").header("accept", "text/event-stream"), 202),
        (proxy.call("DELETE", "/api"), 202),
    ] {
        let before = spare.requests().len();
        let answer = call.header(SESSION, "on-spare").header("authorization", "Bearer for-api").await;
        assert_eq!((answer.status, answer.reason()), (status, ""), "{answer:?}");
        let seen = spare.request(before + 1).await;
        assert_eq!((seen.header(SESSION), seen.header("authorization")), ("on-spare", ""));
    }
    assert!(upstream.requests().is_empty());
    assert_eq!(initialize.await.header(SESSION), "on-api");
}

#[tokio::test]
async fn a_call_from_a_session_succeeds_elsewhere_only_where_none_is_needed() {
    let (dead, stateless, stateful) = (Port::reserve(), mcp::server(), stateful("on-spare"));
    let proxy = with_spare(&dead, TO_SPARE, &stateless).await;
    let answer = proxy.rpc_in_session("api", tool_call(7, "send", "")).await;
    assert_eq!((answer.response(7), served_by(&answer)), (result(7), "spare/tool/send"));
    assert_eq!(stateless.last().header(SESSION), "");

    // The other server's 400 would end the client's session.
    let proxy = with_spare(&dead, TO_SPARE, &stateful).await;
    let answer = proxy.rpc_in_session("api", tool_call(7, "send", "")).await;
    assert_eq!((answer.error_code(7), answer.reason(), served_by(&answer)), (Some(-32603), "unreachable", ""));
}

#[tokio::test]
async fn the_404_that_ends_a_session_is_not_hidden() {
    let (upstream, spare) = (stateful("another"), mcp::server());
    let settings = "idempotent: true, retry: {attempts: 3}, fallback: [{upstream: spare}, {respond: Sorry}]";
    let proxy = with_spare(&upstream, settings, &spare).await;
    assert_eq!(proxy.rpc_in_session("api", tool_call(1, "lookup", "")).await.status, 404);
    assert_eq!((upstream.requests().len(), spare.requests().len()), (1, 0));
}

#[tokio::test]
async fn what_a_server_says_before_its_result_reaches_the_caller_at_once() {
    for message in [progress(), request("s1", "elicitation/create", json!({}))] {
        let (gate, spare) = (Gate::default(), mcp::server());
        let upstream = Upstream::always(Reply::sse().send(event(&message)).wait(&gate).cut());
        let proxy = with_spare(&upstream, &format!("idempotent: true, {TO_SPARE}"), &spare).await;
        let mut stream = proxy.rpc("api", tool_call(1, "lookup", "")).open().await;
        stream.until(message["method"].as_str().unwrap()).await;
        gate.open();
        assert_eq!(stream.finish().await.error_code(1), Some(-32603));
        assert!(spare.requests().is_empty());
    }
}
