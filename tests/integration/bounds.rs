//! Callers choose the names of tools and models, so there is a limit to how many circuits they can make.

use crate::support::mcp::{self, tool_call};
use crate::support::{Config, Proxy};

const FOUR_CIRCUITS: &str = "limits: {max_circuits: 4}";

async fn tool_circuits(proxy: &Proxy) -> Vec<String> {
    let names = proxy.circuit_names().await;
    names.iter().filter_map(|name| name.strip_prefix("api/tool/")).map(str::to_owned).collect()
}

#[tokio::test]
async fn idle_circuits_make_room_but_open_and_configured_ones_stay() {
    let upstream = mcp::server();
    let settings = "breaker: {failure_threshold: 1}, tools: {configured: {timeouts: {request: 30s}}}";
    let proxy = Proxy::start(Config::api(&upstream, settings).with(FOUR_CIRCUITS)).await;
    proxy.use_tool("configured", "succeed").await;
    proxy.use_tool("broken", "fail").await;
    for number in 0..30 {
        let answer = proxy.rpc("api", tool_call(1, &format!("passing-{number}"), "succeed")).await;
        assert_eq!(answer.error_code(1), None);
    }

    let tools = tool_circuits(&proxy).await;
    assert!(tools.len() <= 4, "{tools:?}");
    for kept in ["configured", "broken", "passing-29"] {
        assert!(tools.iter().any(|tool| tool == kept), "{kept} is not in {tools:?}");
    }
    assert_eq!(proxy.state("api/tool/broken").await, "OPEN");
    assert!(!proxy.admin_get("/metrics").await.text().contains("\"passing-0\""));
}

#[tokio::test]
async fn a_new_tool_still_works_when_no_circuit_can_make_room() {
    let upstream = mcp::server();
    let settings = "breaker: {failure_threshold: 100}, tools: {'*': {breaker: {failure_threshold: 1}}}";
    let proxy = Proxy::start(Config::api(&upstream, settings).with(FOUR_CIRCUITS)).await;
    for tool in ["a", "b", "c", "d"] {
        proxy.use_tool(tool, "fail").await;
    }
    let open = tool_circuits(&proxy).await;
    assert_eq!(proxy.use_tool("newcomer", "succeed").await.error_code(1), None);
    assert_eq!(tool_circuits(&proxy).await, open);
}

#[tokio::test]
async fn an_unwieldy_name_neither_fails_the_call_nor_swells_the_views() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1, early_probes: false}").await;
    for tool in [&"é".repeat(100_000), "", "line\r\nx-extra: 1"] {
        assert_eq!(proxy.use_tool(tool, "succeed").await.error_code(1), None, "{tool:.20}");
    }
    assert!(proxy.admin_get("/metrics").await.body.len() < 100_000);

    // A refusal puts the name in a header.
    proxy.use_tool("line\r\nx-extra: 1", "fail").await;
    let refused = proxy.use_tool("line\r\nx-extra: 1", "succeed").await;
    assert_eq!((refused.reason(), refused.header("x-extra")), ("circuit_open", ""));
}
