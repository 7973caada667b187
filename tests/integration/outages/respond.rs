//! The `respond` step, in each protocol.

use serde_json::{Value, json};

use super::{assert_count, served_by};
use crate::support::llm::APIS;
use crate::support::llm::Api::*;
use crate::support::mcp::{request, tool_call};
use crate::support::{Config, Port, Proxy, each};

const TEXT: &str = "Say \"sorry\",\nplease: é";

async fn responding(dead: &Port, answers: &[Value]) -> Proxy {
    let steps: Value = answers.iter().map(|answer| json!({"respond": answer})).collect();
    Proxy::api(dead, &format!("fallback: {steps}")).await
}

#[tokio::test]
async fn text_becomes_a_models_reply_where_each_sdk_looks_for_it() {
    let dead = Port::reserve();
    let proxy = responding(&dead, &[TEXT.into()]).await;
    // A second proxy judges whether a stream is whole, as it would a provider's.
    let outer = APIS.iter().fold(Config::default(), |it, api| it.upstream(&api.name(), proxy_url(&proxy), ""));
    let outer = Proxy::start(outer).await;
    each(APIS, async |api| {
        let (whole, streamed) = match api {
            Chat => ("/choices/0/message/content", "/choices/0/delta/content"),
            Completions => ("/choices/0/text", "/choices/0/text"),
            Responses => ("/output/0/content/0/text", "/delta"),
            Anthropic => ("/content/0/text", "/delta/text"),
            Gemini => ("/candidates/0/content/parts/0/text", "/candidates/0/content/parts/0/text"),
            Ollama => ("/message/content", "/message/content"),
        };
        let answer = api.call(&proxy, "api", "big", false).await;
        assert_eq!((served_by(&answer), answer.json().pointer(whole)), ("respond", Some(&TEXT.into())), "{answer:?}");

        let answer = api.call(&outer, &api.name(), "big", true).await;
        let pieces: Vec<Value> = if api == Ollama {
            answer.text().lines().map(|line| line.parse().unwrap()).collect()
        } else {
            answer.events().iter().filter(|event| event.data != "[DONE]").map(|event| event.json()).collect()
        };
        let text: String = pieces.iter().filter_map(|piece| piece.pointer(streamed)?.as_str()).collect();
        assert_eq!((&*text, &*outer.verdict(&api.name()).await), (TEXT, "success"), "{answer:?}");
    })
    .await;
    assert_count(&proxy, "fuseline_fallbacks_total", &[("model", "big"), ("to", "respond")], 2 * APIS.len()).await;
}

fn proxy_url(proxy: &Proxy) -> String {
    format!("http://{}/api", proxy.address)
}

#[tokio::test]
async fn a_tool_gets_text_as_its_content_and_json_as_its_result() {
    let dead = Port::reserve();
    let whole = json!({"content": [], "structuredContent": {"hits": 0}});
    for (given, key, expected) in [
        (TEXT.to_owned(), "content", json!([{"type": "text", "text": TEXT}])),
        (whole.to_string(), "structuredContent", json!({"hits": 0})),
    ] {
        let proxy = responding(&dead, &[given.into()]).await;
        let message = tool_call("a", "lookup", "");
        for call in [proxy.rpc_in_session("api", &message), proxy.rpc_stateless("api", message)] {
            let answer = call.await;
            assert_eq!((served_by(&answer), &answer.response("a")["result"][key]), ("respond", &expected));
        }
    }
}

#[tokio::test]
async fn plain_http_gets_the_status_type_and_body_as_given() {
    let dead = Port::reserve();
    for (given, expected) in [
        (json!("Sorry"), (200, "text/plain; charset=utf-8", "Sorry")),
        (json!("{\"items\": []}"), (200, "application/json", "{\"items\": []}")),
        (json!({"status": 202, "content_type": "text/csv", "body": "a,b"}), (202, "text/csv", "a,b")),
    ] {
        let proxy = responding(&dead, &[given]).await;
        for call in [proxy.get("/api"), proxy.post("/api", "an order").http2(true)] {
            let answer = call.await;
            assert_eq!((answer.status, answer.header("content-type"), &*answer.text()), expected);
        }
        let answer = proxy.call("HEAD", "/api").http2(true).await;
        assert!(answer.status == expected.0 && answer.body.is_empty() && !answer.aborted, "{answer:?}");
    }
}

#[tokio::test]
async fn a_step_that_cannot_fit_the_call_is_skipped() {
    let dead = Port::reserve();
    let proxy = responding(&dead, &["Sorry".into(), "{\"data\":[]}".into()]).await;
    let answer = proxy.post_json("/api/v1/embeddings", json!({"model": "big", "input": "Hi"})).await;
    assert_eq!(answer.json(), json!({"data": []}));

    let proxy = responding(&dead, &["Sorry".into()]).await;
    for method in ["initialize", "tools/list"] {
        let answer = proxy.rpc("api", request(1, method, json!({}))).await;
        assert_eq!((answer.error_code(1), served_by(&answer)), (Some(-32603), ""));
    }
}
