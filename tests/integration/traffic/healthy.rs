//! Answers that the official SDKs accept, though they depart from a format, and signed requests.

use serde_json::json;

use crate::support::llm::Api::{self, Anthropic, Chat, Gemini, Responses};
use crate::support::llm::{chat_chunk, data, typed};
use crate::support::mcp::{self, tool_call};
use crate::support::raw::Socket;
use crate::support::{Call, Config, Proxy, Reply, assert_verdicts};

fn streamed(api: Api) -> impl Fn(&Proxy, &str) -> Call {
    move |proxy, upstream| api.call(proxy, upstream, "m", true)
}

#[tokio::test]
async fn an_anthropic_stream_may_end_cleanly_between_blocks() {
    let text = || Anthropic.begin().send(Anthropic.token());
    let block_stop = typed(json!({"type": "content_block_stop", "index": 0}));
    let next_block = typed(json!({"type": "content_block_start", "content_block": {"type": "tool_use"}}));
    let stop_reason = typed(json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"}}));
    let rows = [
        ("stop-reason", text().send(&*block_stop).send(stop_reason), "success"),
        ("closed-block", text().send(&*block_stop), "success"),
        ("closed-block-and-ping", text().send(&*block_stop).send(Anthropic.ping()), "success"),
        ("delta", text(), "model: cut_stream"),
        ("opened-block", text().send(&*block_stop).send(next_block), "model: cut_stream"),
        ("half-an-event", text().send(&*block_stop).send("event: content_block_st"), "model: cut_stream"),
        ("broken", text().send(&*block_stop).cut(), "model: cut_stream"),
    ];
    assert_verdicts("", streamed(Anthropic), rows).await;
}

#[tokio::test]
async fn a_chat_stream_may_end_cleanly_after_its_usage_or_its_finish_reason() {
    let text = || Chat.begin().send(Chat.token());
    let usage = data(json!({"object": "chat.completion.chunk", "choices": [], "usage": {"total_tokens": 9}}));
    let filter_results = data(json!({"choices": [], "prompt_filter_results": [{"prompt_index": 0}]}));
    let blank_error = data(json!({"error": {"message": ""}, "choices": [{"delta": {"content": "a"}}]}));
    let rows = [
        ("usage", text().send(&*usage), "success"),
        ("finish-reason", text().send(chat_chunk(json!({}), Some("length"))), "success"),
        ("done", text().send("data: [DONE]"), "success"),
        ("azure", Reply::sse().send(filter_results).send(Chat.token()).send(Chat.end()), "success"),
        ("blank-error", Reply::sse().send(blank_error).send(Chat.end()), "success"),
        ("delta-after-usage", text().send(&*usage).send(Chat.token()), "model: cut_stream"),
        ("usage-and-broken", text().send(&*usage).cut(), "model: cut_stream"),
    ];
    assert_verdicts("", streamed(Chat), rows).await;
}

#[tokio::test]
async fn a_responses_stream_may_end_cleanly_after_an_item() {
    let item_done = typed(json!({"type": "response.output_item.done", "item": {"type": "message"}}));
    let rows = [("item", Responses.begin().send(Responses.token()).send(item_done), "success")];
    assert_verdicts("", streamed(Responses), rows).await;
}

#[tokio::test]
async fn a_blank_error_member_is_no_error() {
    let blanks = [json!({"message": "", "type": "", "code": null}), json!({}), json!(""), json!(null), json!(false)];
    let rows = blanks.into_iter().enumerate().map(|(row, blank)| {
        let mut answer = Chat.answer();
        answer["error"] = blank;
        (format!("row-{row}"), Reply::json(200, answer), "success")
    });
    assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "m", false), rows).await;
}

#[tokio::test]
async fn a_good_answer_under_the_wrong_media_type_is_good() {
    let whole = Chat.answer().to_string();
    let events = |media_type| Reply::stream(media_type).send(Chat.token()).send(Chat.end());
    for stream in [false, true] {
        let rows = [
            ("json-as-events", Reply::sse().send(&*whole), "success"),
            ("json-as-page", Reply::stream("text/html").send(&*whole), "success"),
            ("json-as-nothing", Reply::text(&*whole), "success"),
            ("events-as-json", events("application/json"), "success"),
            ("events-as-text", events("text/plain"), "success"),
        ];
        assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "m", stream), rows).await;
    }
}

#[tokio::test]
async fn a_prompt_that_gemini_blocks_has_no_candidates_and_is_no_failure() {
    let blocked = Reply::json(200, json!({"promptFeedback": {"blockReason": "SAFETY"}}));
    assert_verdicts("", |proxy, upstream| Gemini.call(proxy, upstream, "m", false), [("blocked", blocked, "success")])
        .await;
}

#[tokio::test]
async fn what_a_signature_covers_arrives_unchanged() {
    let upstream = mcp::server();
    let port = upstream.address.port();
    let settings = format!("hosts: ['alias.test:{port}']");
    let proxy = Proxy::start(Config::api(&upstream, &settings)).await;
    for host in [upstream.address.to_string(), format!("alias.test:{port}")] {
        for (signed, encoding) in [("accept-encoding;host", "gzip, br"), ("host", "identity")] {
            let signature = format!("AWS4-HMAC-SHA256 Credential=a/b, SignedHeaders={signed}, Signature=0");
            let body = tool_call(1, "a", "").to_string();
            let headers = [
                &*format!("authorization: {signature}"),
                "accept-encoding: gzip, br",
                "content-type: application/json",
                &format!("content-length: {}", body.len()),
            ];
            let request =
                format!("POST http://{host}/mcp HTTP/1.1\r\nhost: {host}\r\n{}\r\n\r\n{body}", headers.join("\r\n"));
            assert_eq!(Socket::open(proxy.address, request).await.status().await, 200);
            let received = upstream.last();
            assert_eq!((&*received.host, received.header("accept-encoding")), (&*host, encoding));
        }
    }
}
