//! `first_token`, `idle` and `max`, which only tokens can satisfy.

use std::time::Duration;

use serde_json::json;

use super::assert_streams;
use crate::support::llm::Api::*;
use crate::support::llm::{APIS, anthropic_delta, chat_chunk, gemini_part, typed};
use crate::support::{OVER_A_SECOND, Proxy, Reply, Upstream, assert_verdicts, each};

const TIMED_OUT: &str = "model: timeout";

#[tokio::test]
async fn no_response_is_a_504_in_the_shape_of_the_provider() {
    let upstream = Upstream::always(Reply::hang());
    let settings = "breaker: {mode: off}, \
                    models: {whole: {timeouts: {request: 200ms}}, streamed: {timeouts: {first_token: 200ms}}}";
    let proxy = Proxy::api(&upstream, settings).await;
    each(APIS, async |api| {
        for (model, stream) in [("whole", false), ("whole", true), ("streamed", true)] {
            let answer = api.call(&proxy, "api", model, stream).await;
            api.assert_refusal(&answer, 504, "timeout");
            assert_eq!(answer.header("x-should-retry"), "false");
        }
    })
    .await;
}

#[tokio::test]
async fn pings_and_preambles_are_not_a_first_token() {
    each(APIS, async |api| {
        let mut rows = vec![("pings", api.begin().trickle(&api.ping()), TIMED_OUT)];
        let preamble = String::from_utf8(api.begin().bytes()).unwrap();
        if !preamble.is_empty() {
            rows.push(("preambles", api.begin().trickle(&preamble), TIMED_OUT));
        }
        for answer in assert_streams(api, "timeouts: {first_token: 1s}", rows).await {
            api.assert_ends_in_error(&answer);
        }
    })
    .await;
}

#[tokio::test]
async fn idle_bounds_the_wait_for_the_next_token_whatever_else_arrives() {
    each(APIS, async |api| {
        let begun = || api.begin().send(api.token());
        let rows = vec![
            ("silent", begun().stall(), TIMED_OUT),
            ("pings", begun().trickle(&api.ping()), TIMED_OUT),
            ("endless-event", begun().send(&api.token()[..9]).trickle(" "), TIMED_OUT),
        ];
        for answer in assert_streams(api, "timeouts: {idle: 300ms}", rows).await {
            assert!(answer.body.starts_with(&begun().bytes()), "{answer:?}");
            api.assert_ends_in_error(&answer);
        }
    })
    .await;
}

#[tokio::test]
async fn text_reasoning_and_tool_calls_all_keep_a_stream_alive() {
    let tool_call = json!([{"index": 0, "function": {"arguments": "{"}}]);
    let ollama = |message| format!("{}\n", json!({"message": message, "done": false}));
    let others = [
        (Chat, "reasoning", chat_chunk(json!({"content": null, "reasoning_content": "Hm"}), None)),
        (Chat, "reasoning-2", chat_chunk(json!({"content": "", "reasoning": "Hm"}), None)),
        (Chat, "tool", chat_chunk(json!({"tool_calls": tool_call}), None)),
        (Responses, "reasoning", typed(json!({"type": "response.reasoning_summary_text.delta", "delta": "Hm"}))),
        (Responses, "tool", typed(json!({"type": "response.function_call_arguments.delta", "delta": "{"}))),
        (Anthropic, "reasoning", anthropic_delta(json!({"type": "thinking_delta", "thinking": "Hm"}))),
        (Anthropic, "tool", anthropic_delta(json!({"type": "input_json_delta", "partial_json": "{"}))),
        (Gemini, "reasoning", gemini_part(json!({"text": "Hm", "thought": true}))),
        (Gemini, "tool", gemini_part(json!({"functionCall": {"name": "search", "args": {}}}))),
        (Ollama, "reasoning", ollama(json!({"content": "", "thinking": "Hm"}))),
        (Ollama, "tool", ollama(json!({"content": "", "tool_calls": tool_call}))),
    ];
    each(APIS, async |api| {
        let others = others.iter().filter(|row| row.0 == api).map(|(_, name, token)| (*name, token.clone()));
        let rows = others
            .chain([("text", api.token())])
            .map(|(name, token)| (name, api.begin().repeat(&token, OVER_A_SECOND).send(api.end()), "success"));
        assert_streams(api, "timeouts: {request: 1s}", rows.collect()).await;
    })
    .await;
}

#[tokio::test]
async fn max_cuts_a_stream_that_keeps_delivering_and_idle_falls_back_to_request() {
    let endless = vec![("endless", Chat.begin().trickle(&Chat.token()), TIMED_OUT)];
    let stalled = vec![("stalled", Chat.begin().send(Chat.token()).stall(), TIMED_OUT)];
    let (endless, stalled) = tokio::join!(
        assert_streams(Chat, "timeouts: {max: 1s}", endless),
        assert_streams(Chat, "timeouts: {request: 1s}", stalled),
    );
    endless.iter().chain(&stalled).for_each(|answer| Chat.assert_ends_in_error(answer));
}

#[tokio::test]
async fn request_bounds_the_whole_body_of_a_call_that_is_not_streamed() {
    let rows = [("padded", Reply::stream("application/json").trickle("\n"), TIMED_OUT)];
    let call = |proxy: &Proxy, upstream: &str| Chat.call(proxy, upstream, "small", false);
    let answer = assert_verdicts("timeouts: {request: 300ms}", call, rows).await.remove(0);
    assert!(answer.status == 504 || answer.aborted, "{answer:?}");
}

#[tokio::test]
async fn first_token_does_not_apply_to_a_call_that_is_not_streamed() {
    let rows = [("slow", Chat.healthy().late(Duration::from_millis(300)), "success")];
    let call = |proxy: &Proxy, upstream: &str| Chat.call(proxy, upstream, "small", false);
    assert_verdicts("timeouts: {first_token: 50ms, idle: 50ms}", call, rows).await;
}
