//! A circuit per tool, and when tools take their upstream with them.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use super::{CIRCUIT_OPEN, INTERNAL_ERROR, TIMEOUT};
use crate::support::mcp::{self, request, tool_call};
use crate::support::{Config, Launch, Proxy};

#[tokio::test]
async fn five_failures_in_a_row_refuse_that_tool_and_no_other() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "breaker: {early_probes: false}").await;
    for _ in 0..5 {
        assert_eq!(proxy.use_tool("search", "fail").await.error_code(1), INTERNAL_ERROR);
    }

    let answer = proxy.use_tool("search", "succeed").await;
    assert_eq!(upstream.requests().len(), 5);
    assert_eq!((answer.reason(), answer.header("x-fuseline-circuit")), ("circuit_open", "api/tool/search"));
    let error = &answer.response(1)["error"];
    assert!(error["code"] == -32001 && error["message"] == "Circuit breaker open", "{error}");
    let data = &error["data"];
    assert!(data["reason"] == "circuit_open" && data["upstream"] == "api" && data["tool_id"] == "search", "{data}");
    assert_eq!(data["retry_after_seconds"], data["retry_after"].as_f64().unwrap().ceil() as u64);
    assert_eq!(data["retry_after_seconds"], answer.retry_after());
    assert!((40..=60).contains(&answer.retry_after()));

    let line = proxy.logged("circuit opened").await;
    assert!(line["circuit"] == "api/tool/search" && line["failure_count"] == 5, "{line}");
    let open = [("upstream", "api"), ("tool", "search"), ("model", ""), ("state", "open")];
    assert_eq!(proxy.metric("fuseline_circuit_breaker_state", &open).await, Some(1.0));

    assert_eq!(proxy.use_tool("fetch", "succeed").await.error_code(1), None);
    // Python's client lists the tools unasked, and raises if that is refused.
    assert_eq!(proxy.rpc("api", request(2, "tools/list", json!({}))).await.error_code(2), None);
}

#[tokio::test]
async fn after_the_wait_one_call_probes_and_decides() {
    let upstream = mcp::server();
    let settings = "breaker: {failure_threshold: 1, recovery_timeout: 100ms, backoff_multiplier: 600}";
    let proxy = Proxy::api(&upstream, settings).await;
    for (tool, probe, state) in [("mended", "succeed", "CLOSED"), ("broken", "fail", "OPEN")] {
        let circuit = format!("api/tool/{tool}");
        proxy.use_tool(tool, "fail").await;
        proxy.reaches(&circuit, "HALF_OPEN").await;
        proxy.use_tool(tool, probe).await;
        assert_eq!(proxy.state(&circuit).await, state);
    }
}

#[tokio::test]
async fn a_success_after_three_failures_resets_the_count() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "").await;
    for act in ["fail", "fail", "fail", "succeed", "fail", "fail", "fail", "fail"] {
        proxy.use_tool("search", act).await;
    }
    let circuit = proxy.circuit("api/tool/search").await;
    assert!(circuit["state"] == "CLOSED" && circuit["failure_count"] == 4, "{circuit}");
}

#[tokio::test]
async fn once_three_tools_that_worked_have_failed_further_failures_count_against_the_upstream() {
    let upstream = mcp::server();
    let proxy = Proxy::api(
        &upstream,
        "breaker: {failure_threshold: 2, early_probes: false}, tools: {'*': {breaker: {failure_threshold: 9}}}",
    )
    .await;
    for tool in ["a", "b", "c", "d", "e"] {
        proxy.use_tool(tool, "succeed").await;
    }
    for (tool, act, upstream_failures) in [
        ("a", "fail", 0),
        ("a", "fail", 0),
        ("b", "fail", 0),
        ("b", "fail", 0),
        ("c", "fail", 0),
        ("a", "fail", 1),
        ("d", "succeed", 0),
        ("a", "fail", 0),
        ("b", "fail", 0),
        ("c", "fail", 0),
        ("d", "fail", 1),
        ("e", "fail", 2),
    ] {
        proxy.use_tool(tool, act).await;
        assert_eq!(proxy.circuit("api").await["failure_count"], upstream_failures, "after {tool} was told to {act}");
    }
    let answer = proxy.use_tool("unused", "succeed").await;
    assert_eq!((answer.error_code(1), answer.header("x-fuseline-circuit")), (CIRCUIT_OPEN, "api"));
}

#[tokio::test]
async fn a_probe_that_times_out_reopens_every_circuit_that_it_was_probing() {
    let upstream = mcp::server();
    let settings = "timeouts: {request: 1s}, \
                    breaker: {failure_threshold: 1, recovery_timeout: 100ms, backoff_multiplier: 600}";
    let proxy = Proxy::api(&upstream, settings).await;
    proxy.use_tool("search", "fail").await;
    proxy.use_tool("other", "503").await;
    proxy.reaches("api/tool/search", "HALF_OPEN").await;
    proxy.reaches("api", "HALF_OPEN").await;

    assert_eq!(proxy.use_tool("search", "hang").await.error_code(1), TIMEOUT);
    assert_eq!([proxy.state("api/tool/search").await, proxy.state("api").await], ["OPEN", "OPEN"]);
}

#[tokio::test]
async fn a_refusal_by_the_upstream_circuit_frees_the_probe_slot_of_the_tool() {
    let upstream = mcp::server();
    let config = |recovery_timeout: &str| {
        let breaker = format!("breaker: {{failure_threshold: 1, recovery_timeout: {recovery_timeout}}}");
        Config::api(&upstream, &format!("{breaker}, tools: {{search: {{breaker: {{recovery_timeout: 50ms}}}}}}"))
    };
    let proxy = Proxy::start(config("1m")).await;
    proxy.use_tool("search", "fail").await;
    proxy.use_tool("other", "503").await;
    proxy.reaches("api/tool/search", "HALF_OPEN").await;
    assert_eq!(proxy.use_tool("search", "succeed").await.header("x-fuseline-circuit"), "api");

    proxy.reload(config("1ms")).await;
    assert_eq!(proxy.use_tool("search", "succeed").await.error_code(1), None);
    assert_eq!([proxy.state("api/tool/search").await, proxy.state("api").await], ["CLOSED", "CLOSED"]);
}

#[tokio::test]
async fn the_tool_is_named_by_the_body_whatever_its_layout_and_the_headers_say() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "").await;
    for body in [
        r#"{"params":{"arguments":{"name":"decoy"},"name":"search"},"method":"tools/call","id":1,"jsonrpc":"2.0"}"#,
        r#"{"jsonrpc":"2.0","id":1,"method":"tools\/call","params":{"name":"s\u0065arch"}}"#,
        " {\n \"jsonrpc\" : \"2.0\" ,\r\n\t\"id\":1,\"method\":\"tools/call\",\"params\" : {\"name\":\"search\"} }\n",
        r#"{"jsonrpc":"2.0","id":1,"method":"prompts/get","params":{"name":"decoy"}}"#,
    ] {
        proxy.counted(proxy.rpc("api", body).header("mcp-method", "tools/call").header("mcp-name", "decoy")).await;
        assert_eq!(upstream.last().body, body);
    }
    assert_eq!(proxy.circuit_names().await, ["api", "api/tool/search"]);
    let successes = [("tool", "search"), ("outcome", "success")];
    assert_eq!(proxy.metric("fuseline_requests_total", &successes).await, Some(3.0));
}

#[tokio::test]
async fn other_json_rpc_and_upstreams_declared_plain_are_not_taken_for_mcp() {
    let upstream = mcp::server();
    let proxy = Proxy::start(Config::api(&upstream, "").upstream("plain", &upstream, "protocol: http")).await;
    let foreign = request(1, "eth_call", json!({"name": "search", "arguments": {"act": "500"}}));
    assert_eq!(proxy.counted(proxy.rpc("api", foreign)).await.status, 500);
    assert_eq!(proxy.counted(proxy.rpc("plain", tool_call(1, "search", "500"))).await.status, 500);
    assert_eq!(proxy.circuit_names().await, ["api", "plain"]);
}

#[tokio::test]
async fn the_tool_variables_replace_the_built_in_breaker_for_tools_and_the_file_still_wins() {
    let upstream = mcp::server();
    let launch = Launch::new(Config::api(&upstream, "tools: {sturdy: {breaker: {failure_threshold: 3}}}"))
        .env("TOOL_CIRCUIT_BREAKER_THRESHOLD", 1)
        .env("TOOL_CIRCUIT_BREAKER_RESET", 200);
    let proxy = launch.start().await;
    for (tool, act) in [("search", "fail"), ("sturdy", "fail"), ("sturdy", "503")] {
        proxy.use_tool(tool, act).await;
    }
    assert!((180..=200).contains(&proxy.use_tool("search", "succeed").await.retry_after()));
    assert_eq!([proxy.state("api/tool/sturdy").await, proxy.state("api").await], ["CLOSED", "CLOSED"]);
}

#[tokio::test]
async fn the_tool_variables_can_turn_the_breaker_off_or_shorten_its_window() {
    for (variable, value) in [("TOOL_CIRCUIT_BREAKER_ENABLED", "false"), ("TOOL_CIRCUIT_BREAKER_WINDOW", "0.05")] {
        let upstream = mcp::server();
        let launch = Launch::new(Config::api(&upstream, "")).env("TOOL_CIRCUIT_BREAKER_THRESHOLD", 2);
        let proxy = launch.env(variable, value).start().await;
        for _ in 0..3 {
            assert_eq!(proxy.use_tool("search", "fail").await.error_code(1), INTERNAL_ERROR, "{variable}");
            sleep(Duration::from_millis(100)).await;
        }
    }
}
