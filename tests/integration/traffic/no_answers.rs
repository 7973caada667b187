//! Outages that hide inside a 200.

use serde_json::json;

use super::{chat, tool};
use crate::support::llm::APIS;
use crate::support::llm::Api::{Chat, Ollama};
use crate::support::llm::{chat_chunk, data};
use crate::support::mcp::{error, request, tool_call};
use crate::support::{Proxy, Reply, Upstream, assert_verdicts, each};

const PAGE: &str = "<!DOCTYPE html><html><body>Back soon</body></html>";

#[tokio::test]
async fn an_empty_body_or_a_web_page_is_a_failure_for_every_api() {
    for stream in [false, true] {
        each(APIS, async |api| {
            let rows = [
                ("empty", Reply::json(200, ""), "model: no_answer"),
                ("empty-chunked", Reply::stream("application/json").send("\n"), "model: no_answer"),
                ("page", Reply::stream("text/html").send(PAGE), "model: no_answer"),
                ("page-as-json", Reply::json(200, PAGE), "model: no_answer"),
            ];
            assert_verdicts("", |proxy, upstream| api.call(proxy, upstream, "m", stream), rows).await;
        })
        .await;
    }
    let rows = [("empty", Reply::json(200, ""), "tool: no_answer"), ("page", Reply::text(PAGE), "tool: no_answer")];
    assert_verdicts("", |proxy, upstream| proxy.rpc(upstream, tool_call(1, "a", "")), rows).await;
}

#[tokio::test]
async fn no_choices_or_a_finish_reason_that_says_error_is_a_failure() {
    let rows = [
        ("no-choices", Reply::json(200, json!({"choices": []})), "model: no_answer"),
        ("null-choices", Reply::json(200, json!({"id": "c", "choices": null})), "model: no_answer"),
        ("reason", Reply::json(200, json!({"choices": [{"finish_reason": "error"}]})), "model: stream_error"),
        ("status", Reply::json(200, json!({"status": "error"})), "model: stream_error"),
        ("detail", Reply::json(200, json!({"detail": "Internal Server Error"})), "model: stream_error"),
        ("code", Reply::json(200, json!({"code": 500, "msg": "internal error"})), "model: stream_error"),
        ("cut-short", Reply::json(200, r#"{"choices": [{"message": {"content": "Hel"#), "model: no_answer"),
    ];
    assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "m", false), rows).await;

    let blank = json!({"model": "", "message": {"role": "", "content": ""}, "done": false});
    let rows = [("ollama", Reply::json(200, blank), "model: no_answer")];
    assert_verdicts("", |proxy, upstream| Ollama.call(proxy, upstream, "m", false), rows).await;

    let rows = [
        ("no-embeddings", Reply::json(200, json!({"data": []})), "model: no_answer"),
        ("null-embeddings", Reply::json(200, json!({"data": null})), "model: no_answer"),
        ("embeddings", Reply::json(200, json!({"data": [{"embedding": [0.5]}]})), "success"),
    ];
    let embed = |proxy: &Proxy, name: &str| proxy.post_json(&format!("/{name}/v1/embeddings"), json!({"model": "m"}));
    assert_verdicts("", embed, rows).await;

    let network_error = chat_chunk(json!({}), Some("network_error")) + "data: [DONE]\n\n";
    let rows = [
        ("reason", Chat.begin().send(&*network_error), "model: stream_error"),
        ("unlabelled", Reply::status(200).send(&*network_error), "model: stream_error"),
        ("no-choices", Reply::sse().send(data(json!({"choices": []}))).send("data: [DONE]\n\n"), "model: no_answer"),
    ];
    assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "m", true), rows).await;
}

#[tokio::test]
async fn plain_http_may_answer_with_anything() {
    let rows = [("empty", Reply::status(200), "success"), ("page", Reply::text(PAGE), "success")];
    assert_verdicts("", |proxy, upstream| proxy.post_json(&format!("/{upstream}/orders"), "{}"), rows).await;
}

#[tokio::test]
async fn they_open_the_circuit() {
    let upstream = Upstream::always(Reply::text(PAGE));
    let proxy = Proxy::api(&upstream, "").await;
    for number in 0..5 {
        assert_eq!(proxy.counted(chat(&proxy, "m", number)).await.text(), PAGE);
    }
    assert_eq!(proxy.health().await["open_circuits"], json!(["api/model/m"]));
}

#[tokio::test]
async fn a_request_for_input_does_not_hide_the_failure_that_follows() {
    let asks = json!({"jsonrpc": "2.0", "id": 1, "result": {"resultType": "input_required", "requestState": "s"}});
    let upstream = Upstream::new(move |it| {
        Reply::json(200, if it.json()["params"]["requestState"].is_null() { asks.clone() } else { error(1, -32603) })
    });
    let proxy = Proxy::api(&upstream, "").await;
    for number in 0..5 {
        proxy.counted(tool(&proxy, "a", number)).await;
        let follow_up = json!({"name": "a", "arguments": {"number": number}, "requestState": "s"});
        proxy.counted(proxy.rpc_stateless("api", request(1, "tools/call", follow_up))).await;
    }
    assert_eq!(proxy.state("api/tool/a").await, "OPEN");
}
