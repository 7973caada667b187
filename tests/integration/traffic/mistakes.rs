//! One caller's mistake opens nothing for the others.

use serde_json::{Value, json};

use super::{chat, tool};
use crate::support::llm::Api::{Chat, Responses};
use crate::support::llm::typed;
use crate::support::mcp::{self, request, tool_call};
use crate::support::{Config, Proxy, Reply, Upstream, assert_verdicts};

fn too_long() -> Value {
    json!({"error": {"code": 500, "type": "exceed_context_size_error"}})
}

#[tokio::test]
async fn an_error_that_names_the_input_is_neutral_under_any_status() {
    let message = |text: &str| json!({"error": {"message": text}});
    let rows = [
        ("llama-cpp", Reply::json(500, too_long()), "neutral"),
        ("in-a-200", Reply::json(200, too_long()), "neutral"),
        ("gateway", Reply::json(502, json!({"error": {"code": "context_length_exceeded"}})), "neutral"),
        ("anthropic", Reply::json(500, message("prompt is too long: 210000 tokens > 200000 maximum")), "neutral"),
        ("ollama", Reply::json(500, json!({"error": "invalid JSON schema in format"})), "neutral"),
        ("filtered", Reply::json(500, json!({"error": {"code": "content_filter"}})), "neutral"),
        ("unknown-model", Reply::json(503, json!({"error": {"code": "model_not_found"}})), "neutral"),
        ("not-implemented", Reply::status(501), "neutral"),
        ("backend-timeout", Reply::json(500, message("context deadline exceeded")), "model: status"),
        ("overloaded", Reply::json(529, json!({"error": {"type": "overloaded_error"}})), "model: status"),
    ];
    assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "m", false), rows).await;
}

#[tokio::test]
async fn other_servers_words_for_a_mistake_are_known_and_a_crash_is_none() {
    let said = |status, text: &str| Reply::json(status, json!({"error": {"message": text}}));
    let minimax =
        |code, text| Reply::json(200, json!({"choices": null, "base_resp": {"status_code": code, "status_msg": text}}));
    let bad_tool_use = said(424, "Model produced invalid sequence as part of ToolUse.");
    let rows = [
        ("lm-studio", said(500, "The number of tokens to keep is greater than the context length"), "neutral"),
        ("xai", said(500, "This model's maximum prompt length is 131072"), "neutral"),
        ("sglang", said(500, "Input length (9000 tokens) exceeds the maximum allowed length"), "neutral"),
        ("tgi", said(500, "Input validation error: `inputs` must have less than 512 tokens"), "neutral"),
        ("llama-cpp", said(500, "input (812 tokens) is too large to process"), "neutral"),
        ("openrouter", said(402, "This request requires more credits, or fewer max_tokens."), "neutral"),
        ("nova", bad_tool_use.header("x-amzn-errortype", "ModelErrorException"), "neutral"),
        ("minimax", minimax(2013, "invalid params, context window exceeds limit"), "neutral"),
        ("minimax-down", minimax(1000, "unknown error"), "model: stream_error"),
        ("unloadable", said(500, "error loading model: unknown model architecture: a"), "model: status"),
        ("crashed", said(400, "The model has crashed without additional information."), "model: status"),
    ];
    assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "m", false), rows).await;
}

#[tokio::test]
async fn an_event_that_names_the_input_is_neutral_whatever_its_code() {
    let failed = |message: &str| {
        let response = json!({"status": "failed", "error": {"code": "server_error", "message": message}});
        Responses.begin().send(typed(json!({"type": "response.failed", "response": response})))
    };
    let rows = [
        ("too-long", failed("Your input exceeds the context window of this model."), "neutral"),
        ("outage", failed("The server had an error."), "model: stream_error"),
    ];
    assert_verdicts("", |proxy, upstream| Responses.call(proxy, upstream, "m", true), rows).await;
}

#[tokio::test]
async fn an_internal_error_that_names_the_arguments_is_neutral() {
    let error = |message: &str| json!({"jsonrpc": "2.0", "id": 1, "error": {"code": -32603, "message": message}});
    let rows = [
        ("zod", Reply::json(200, error("invalid_type at params.arguments")), "neutral"),
        ("rmcp", Reply::json(200, error("failed to deserialize parameters: missing field `q`")), "neutral"),
        ("mcp-go", Reply::json(200, error("required argument \"q\" not found")), "neutral"),
        ("backend", Reply::json(200, error("Failed to parse API response: invalid_type")), "tool: rpc_error"),
        ("gateway", Reply::json(200, json!({"error": "upstream down"})), "tool: stream_error"),
        ("unknown-tool", Reply::json(200, error("Unknown tool: a")), "neutral"),
        ("output", Reply::json(200, error("Output validation error: invalid_type")), "tool: rpc_error"),
    ];
    let call = |proxy: &Proxy, upstream: &str| {
        proxy.rpc(upstream, request(1, "tools/call", json!({"name": "a", "arguments": "{}"})))
    };
    assert_verdicts("", call, rows).await;
}

#[tokio::test]
async fn what_the_user_wrote_wins() {
    let rows = [
        ("mistake", Reply::json(500, too_long()), "model: status"),
        ("not-implemented", Reply::status(501), "model: status"),
        ("account", Reply::status(402), "neutral"),
    ];
    let settings = "breaker: {failure_statuses: [500, 501], ignored_statuses: [402]}";
    assert_verdicts(settings, |proxy, upstream| Chat.call(proxy, upstream, "m", false), rows).await;

    let error = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": -32603, "message": "Invalid arguments"}});
    let rows = [("code", Reply::json(200, error), "tool: rpc_error")];
    assert_verdicts("breaker: {failure_codes: [-32603]}", |proxy, name| proxy.rpc(name, tool_call(1, "a", "")), rows)
        .await;
}

#[tokio::test]
async fn a_model_that_has_just_worked_is_not_unknown() {
    let upstream = Upstream::always(Chat.healthy());
    let proxy = Proxy::api(&upstream, "").await;
    proxy.counted(chat(&proxy, "m", 0)).await;
    upstream.answer(Reply::json(503, json!({"error": {"code": "model_not_found"}})));
    for number in 0..5 {
        proxy.counted(chat(&proxy, "m", number)).await;
    }
    assert_eq!(proxy.health().await["open_circuits"], json!(["api/model/m"]));
}

#[tokio::test]
async fn a_mistake_under_a_5xx_still_falls_back_and_is_not_retried() {
    let upstream = Upstream::always(Reply::json(500, too_long()));
    let spare = Upstream::always(Chat.healthy());
    let config =
        Config::api(&upstream, "retry: {backoff: 1ms}, fallback: [{upstream: spare}]").upstream("spare", &spare, "");
    let proxy = Proxy::start(config).await;
    assert_eq!(chat(&proxy, "m", 0).await.json(), Chat.answer());
    assert_eq!(upstream.requests().len(), 1);
    assert_eq!(proxy.circuit("api/model/m").await["failure_count"], 0);
}

#[tokio::test]
async fn a_request_whose_500_explains_nothing_locks_out_only_itself() {
    let upstream =
        Upstream::new(
            |it| if it.json().to_string().contains("Question 0") { Reply::status(500) } else { Chat.healthy() },
        );
    let proxy = Proxy::api(&upstream, "critical: true").await;
    for round in 1..4 {
        assert_eq!(chat(&proxy, "m", round).await.status, 200);
        for _ in 0..6 {
            proxy.counted(chat(&proxy, "m", 0)).await;
        }
        assert_eq!(proxy.circuit("api/model/m").await["refuses_only"], 1);
        assert!(proxy.is_ready().await);
    }
}

#[tokio::test]
async fn a_repeated_tool_call_is_the_same_request_whatever_its_id_and_meta() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "").await;
    for id in 0..5 {
        let mut call = tool_call(id, "a", "fail");
        call["params"]["_meta"]["progressToken"] = id.into();
        proxy.counted(proxy.rpc("api", call)).await;
    }
    assert_eq!(proxy.circuit("api/tool/a").await["refuses_only"], 1);
    assert_eq!(tool(&proxy, "a", 0).await.error_code(1), None);
    assert_eq!(proxy.state("api/tool/a").await, "CLOSED");
}

#[tokio::test]
async fn a_plain_request_locks_out_only_itself_too() {
    let upstream = Upstream::new(|it| Reply::status(if it.body == "bad" { 500 } else { 200 }));
    let proxy = Proxy::api(&upstream, "protocol: http").await;
    for _ in 0..5 {
        proxy.counted(proxy.call("PUT", "/api/orders").body("bad")).await;
    }
    assert_eq!(proxy.circuit("api").await["refuses_only"], 1);
    assert_eq!(proxy.call("PUT", "/api/orders").body("good").await.status, 200);
}
