//! What an operator and a model are told.

use serde_json::json;

use super::{chat, tool};
use crate::support::mcp::{self, tool_call};
use crate::support::{Config, Launch, Port, Proxy, Reply, Upstream, fuseline, output_of};

async fn status_row(proxy: &Proxy, circuit: &str) -> String {
    let mut command = fuseline();
    command.arg("status").env("FUSELINE_ADMIN_LISTEN", proxy.admin.to_string());
    let (_, table) = output_of(command).await;
    table.lines().find(|line| line.starts_with(circuit)).unwrap_or_else(|| panic!("{table}")).to_owned()
}

#[tokio::test]
async fn a_verdict_names_its_rule_and_evidence_and_quotes_nothing_of_the_upstreams() {
    let error = json!({"error": {"code": "context_length_exceeded", "message": "private words"}});
    let upstream = Upstream::always(Reply::json(500, error));
    let proxy = Launch::new(Config::api(&upstream, "")).flags(&["--log-level", "debug"]).start().await;
    chat(&proxy, "m", 0).await;
    let line = proxy.logged("verdict").await;
    assert!(line["verdict"] == "neutral" && line["rule"] == "callers_mistake", "{line}");
    assert_eq!(line["evidence"], "status 500, which says `context_length_exceeded`");
    assert!(!proxy.log().contains("private"));

    upstream.answer(Reply::json(200, json!({"choices": []})));
    proxy.counted(chat(&proxy, "m", 0)).await;
    assert!(status_row(&proxy, "api/model/m").await.contains("a 200 that is no answer (no choices)"));
}

#[tokio::test]
async fn a_refused_credential_and_a_limit_are_explained_too() {
    let upstream = Upstream::always(Reply::status(402));
    let config = Config::api(&upstream, "rate_limit: {requests: 1, per: 1h}");
    let proxy = Launch::new(config).flags(&["--log-level", "debug"]).start().await;
    proxy.counted(chat(&proxy, "m", 0)).await;
    let note = status_row(&proxy, "api/model/m:").await;
    assert_eq!(note, "api/model/m: one credential: account refused with status 402");
    assert_eq!(proxy.logged("verdict").await["blamed"], "credential");
    chat(&proxy, "m", 0).await;
    assert_eq!(proxy.logged("refusal").await["rule"], "rate_limited");
}

#[tokio::test]
async fn tool_errors_are_shown_and_not_held_against_the_tool() {
    let upstream = Upstream::always(Reply::json(200, json!({"jsonrpc": "2.0", "id": 1, "result": {"isError": true}})));
    let proxy = Proxy::api(&upstream, "").await;
    for number in 0..7 {
        proxy.counted(tool(&proxy, "a", number)).await;
    }
    proxy.metric_reaches("fuseline_tool_errors_total", &[("tool", "a")], 7.0).await;
    let row = status_row(&proxy, "api/tool/a").await;
    assert!(row.contains("closed") && row.ends_with(" 7"), "{row}");
}

#[tokio::test]
async fn each_upstream_may_have_its_own_mcp_settings() {
    let (down, hanging) = (Port::reserve(), mcp::server());
    let config = Config::api(&down, "")
        .upstream("results", &down, "mcp: {reply_as: tool_result}")
        .upstream("codes", &hanging, "mcp: {error_codes: {circuit_open: -1}}")
        .with("mcp: {error_codes: {timeout: -2}}")
        .with("defaults: {timeouts: {request: 100ms}, breaker: {failure_threshold: 1}}");
    let proxy = Proxy::start(config).await;
    let call = async |upstream| proxy.rpc(upstream, tool_call(1, "a", "hang")).await;
    assert_eq!(call("api").await.error_code(1), Some(-32603));
    assert_eq!(call("results").await.response(1)["result"]["isError"], true);
    assert_eq!([call("codes").await.error_code(1), call("codes").await.error_code(1)], [Some(-2), Some(-1)]);
}
