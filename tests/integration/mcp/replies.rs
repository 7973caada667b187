//! The replies that the proxy makes to MCP clients. Most other shapes would hang or kill one of them.

use serde_json::json;

use super::{CIRCUIT_OPEN, INTERNAL_ERROR};
use crate::support::mcp::{self, error, event, notification, progress, request, result, tool_call};
use crate::support::{Config, Port, Proxy, Reply, Upstream, each, eventually};

const FRAGILE_AND_HASTY: &str =
    "breaker: {failure_threshold: 1, early_probes: false}, tools: {slow: {timeouts: {request: 100ms}}}";

#[tokio::test]
async fn every_error_carries_the_exact_id() {
    let (server, refusing) = (mcp::server(), Port::reserve());
    let cutting = Upstream::always(Reply::sse().send(event(progress())).cut());
    let config = Config::default()
        .with("defaults: {breaker: {mode: off}}")
        .upstream("open", &server, "breaker: {mode: enforce, failure_threshold: 1, early_probes: false}")
        .upstream("slow", &server, "timeouts: {request: 100ms}")
        .upstream("refusing", &refusing, "")
        .upstream("cutting", &cutting, "");
    let proxy = Proxy::start(config).await;
    proxy.counted(proxy.rpc("open", tool_call(1, "search", "fail"))).await;

    let ids = ["0", "-7", "9007199254740993", "123456789012345678901234567890", r#""""#, r#""7""#, r#""a\"\\\u00e9""#];
    each(ids, async |id| {
        let body = tool_call("ID", "search", "hang").to_string().replace(r#""ID""#, id);
        for upstream in ["open", "slow", "refusing", "cutting"] {
            let answer = proxy.rpc(upstream, &body).await;
            assert!(answer.messages().pop().unwrap()["error"]["code"].is_i64(), "{answer:?}");
            let exact = [',', '}'].iter().any(|next| answer.text().contains(&format!("\"id\":{id}{next}")));
            assert!(exact, "{upstream}: id {id} is not in {answer:?}");
        }
    })
    .await;
}

#[tokio::test]
async fn an_unreachable_upstream_is_an_internal_error_in_a_200() {
    let port = Port::reserve();
    let proxy = Proxy::api(&port, "").await;
    let answer = proxy.use_tool("search", "succeed").await;
    assert_eq!((answer.error_code(1), answer.reason()), (INTERNAL_ERROR, "unreachable"));
    assert_eq!(answer.response(1)["error"]["data"]["reason"], "unreachable");
    assert_eq!(proxy.verdict("api").await, "upstream: connect");
}

#[tokio::test]
async fn a_5xx_keeps_the_upstreams_own_error_but_never_one_that_the_client_cannot_match() {
    let upstream = Upstream::always(Reply::json(500, error(1, -32050)));
    let proxy = Proxy::api(&upstream, "").await;
    assert_eq!(proxy.use_tool("search", "").await.response(1), error(1, -32050));

    upstream.answer(Reply::json(500, error(json!(null), -32050)));
    assert!(proxy.use_tool("search", "").await.error_code(1).is_some());

    upstream.answer(Reply::status(500).body("Internal Server Error"));
    let answer = proxy.use_tool("search", "").await;
    assert_eq!((answer.error_code(1), answer.reason()), (INTERNAL_ERROR, "upstream_error"));
}

#[tokio::test]
async fn error_codes_can_be_changed() {
    let upstream = mcp::server();
    let codes = "mcp: {error_codes: {timeout: -31000, circuit_open: -31001}}";
    let proxy = Proxy::start(Config::api(&upstream, FRAGILE_AND_HASTY).with(codes)).await;
    assert_eq!(proxy.use_tool("slow", "hang").await.error_code(1), Some(-31000));
    assert_eq!(proxy.use_tool("slow", "hang").await.error_code(1), Some(-31001));
}

#[tokio::test]
async fn reply_as_tool_result_shows_the_model_what_happened() {
    let upstream = mcp::server();
    let proxy = Proxy::start(Config::api(&upstream, FRAGILE_AND_HASTY).with("mcp: {reply_as: tool_result}")).await;
    let timed_out = proxy.use_tool("slow", "hang").await;
    let refused = proxy.rpc_stateless("api", tool_call(1, "slow", "hang")).await;
    for (answer, text) in [(&timed_out, "timed out"), (&refused, "Circuit breaker open")] {
        let result = &answer.response(1)["result"];
        assert!(result["isError"] == true && result["structuredContent"].is_null(), "{result}");
        assert!(result["content"][0]["text"].as_str().unwrap().contains(text), "{result}");
    }
    assert_eq!(refused.response(1)["result"]["resultType"], "complete");

    // Only a tool call has a tool result.
    proxy.use_tool("other", "503").await;
    assert_eq!(proxy.rpc("api", request(2, "tools/list", json!({}))).await.error_code(2), CIRCUIT_OPEN);
}

#[tokio::test]
async fn notifications_client_replies_and_delete_bypass_an_open_circuit() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    proxy.use_tool("search", "503").await;
    for call in [
        proxy.rpc("api", notification("notifications/initialized", json!({}))),
        proxy.rpc_in_session("api", result(7)),
        proxy.rpc_in_session("api", error(8, -1)),
        proxy.call("DELETE", "/api").header("mcp-session-id", "session-1"),
    ] {
        let answer = call.await;
        assert_eq!((answer.status, answer.reason()), (202, ""));
    }
    assert_eq!(upstream.requests().len(), 5);
    assert_eq!(proxy.state("api").await, "OPEN");
}

#[tokio::test]
async fn a_notification_that_cannot_be_delivered_gets_a_202_and_counts_for_nothing() {
    let (refusing, failing, hung) =
        (Port::reserve(), Upstream::always(Reply::status(503)), Upstream::always(Reply::hang()));
    let config = Config::default().upstream("refusing", &refusing, "").upstream("failing", &failing, "").upstream(
        "hung",
        &hung,
        "timeouts: {request: 100ms}",
    );
    let proxy = Proxy::start(config).await;
    for name in ["refusing", "failing", "hung"] {
        let answer = proxy.rpc(name, notification("notifications/initialized", json!({}))).await;
        assert_eq!(answer.status, 202, "{name}");
        eventually("the loss to be logged", async || proxy.log().contains(name)).await;
        assert_eq!(proxy.circuit(name).await["failure_count"], 0, "{name}");
    }
}

#[tokio::test]
async fn server_discover_gets_a_503_because_an_error_would_downgrade_the_client() {
    let port = Port::reserve();
    let proxy = Proxy::api(&port, "breaker: {failure_threshold: 1}").await;
    for reason in ["unreachable", "circuit_open"] {
        let answer = proxy.counted(proxy.rpc_stateless("api", request(1, "server/discover", json!({})))).await;
        assert_eq!((answer.status, answer.reason()), (503, reason));
    }
}

#[tokio::test]
async fn what_cannot_be_parsed_is_forwarded() {
    let upstream = Upstream::always(Reply::json(200, "{ not JSON"));
    let proxy = Proxy::api(&upstream, "protocol: mcp").await;
    let deep = format!("{}{}", "[".repeat(20_000), "]".repeat(20_000));
    let whole = tool_call(1, "search", "").to_string();
    for body in ["", "[]", "null", &whole[..40], &deep, &whole] {
        let answer = proxy.rpc("api", body).await;
        assert_eq!((answer.status, &*answer.text()), (200, "{ not JSON"), "{body:.50}");
        assert!(upstream.last().body == body, "{body:.50}");
    }
}
