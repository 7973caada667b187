//! How the outcome of an LLM call counts. Every SDK takes a stream that ends early for a complete answer.

use serde_json::json;

use super::assert_streams;
use crate::support::llm::Api::*;
use crate::support::llm::{APIS, chat_chunk, data, typed};
use crate::support::{Proxy, Reply, Upstream, assert_verdicts, each};

const FAILED: &str = "model: stream_error";

#[tokio::test]
async fn a_whole_stream_is_a_success_however_it_is_split_and_its_lines_end() {
    each(APIS, async |api| {
        let body = api.ping() + &api.token() + &api.end();
        let rows = vec![
            ("whole", api.healthy_stream(), "success"),
            ("bytewise", api.begin().bytewise(&body), "success"),
            ("crlf", api.begin().bytewise(body.replace('\n', "\r\n")), "success"),
            ("no-tokens", api.begin().send(api.end()), "success"),
            ("talks-of-errors", api.begin().send(body.replace("Hello", r#"{\"error\":{\"code\":500}}"#)), "success"),
        ];
        assert_streams(api, "", rows).await;
    })
    .await;
}

#[tokio::test]
async fn a_stream_without_its_terminal_event_is_a_failure_and_the_caller_is_told() {
    each(APIS, async |api| {
        let begun = || api.begin().send(api.token());
        let half_a_token = &api.token()[..api.token().len() - 10];
        let rows = vec![
            ("ended", begun(), "model: cut_stream"),
            ("cut", begun().cut(), "model: cut_stream"),
            ("ended-in-an-event", begun().send(half_a_token), "model: cut_stream"),
            ("cut-in-an-event", begun().send(half_a_token).cut(), "model: cut_stream"),
        ];
        for answer in assert_streams(api, "", rows).await {
            assert!(answer.body.starts_with(&begun().bytes()), "{answer:?}");
            api.assert_ends_in_error(&answer);
        }
    })
    .await;
}

#[tokio::test]
async fn a_short_stream_of_announced_length_never_looks_complete() {
    let upstream = Upstream::always(Reply::sse().body(Chat.token()));
    let proxy = Proxy::api(&upstream, "").await;
    let answer = Chat.call(&proxy, "api", "small", true).await;
    if !answer.aborted {
        Chat.assert_ends_in_error(&answer);
    }
    assert_eq!(proxy.verdict("api").await, "model: cut_stream");
}

#[tokio::test]
async fn other_ways_to_finish_are_not_misjudged() {
    let finished = || Chat.begin().send(Chat.token()).send(chat_chunk(json!({}), Some("length")));
    let compatible = vec![
        ("no-done", finished(), "success"),
        ("usage-last", finished().send(data(json!({"choices": [], "usage": {"total_tokens": 3}}))), "success"),
        ("only-done", Chat.begin().send(Chat.token()).send("data: [DONE]\n\n"), "success"),
        ("unterminated-done", finished().send("data: [DONE]"), "success"),
        ("null-error", Chat.begin().send(data(json!({"error": null, "choices": []}))).send(Chat.end()), "success"),
        ("not-streamed", Chat.healthy(), "success"),
    ];
    let incomplete = typed(json!({"type": "response.incomplete", "response": {"status": "incomplete"}}));
    let blocked = data(json!({"promptFeedback": {"blockReason": "SAFETY"}}));
    tokio::join!(
        assert_streams(Chat, "", compatible),
        assert_streams(Responses, "", vec![("incomplete", Responses.begin().send(incomplete), "success")]),
        assert_streams(Gemini, "", vec![("blocked", Gemini.begin().send(blocked), "success")]),
        assert_streams(Ollama, "", vec![("no-newline", Ollama.begin().send(Ollama.end().trim_end()), "success")]),
    );
}

#[tokio::test]
async fn an_error_event_counts_as_its_status_would_and_passes_unchanged() {
    let chat = |error| data(json!({"error": error})) + "data: [DONE]\n\n";
    let anthropic = |kind| typed(json!({"type": "error", "error": {"type": kind, "message": "no"}}));
    let failed = |code| typed(json!({"type": "response.failed", "response": {"error": {"code": code}}}));
    let gemini = |code, status| data(json!({"error": {"code": code, "message": "no", "status": status}}));
    let rows = [
        (Chat, chat(json!({"type": "server_error", "message": "no"})), FAILED),
        (Chat, chat(json!({"code": 500, "type": "InternalServerError"})), FAILED),
        (Chat, chat(json!("out of memory")), FAILED),
        (Chat, chat(json!({"type": "invalid_request_error", "message": "no"})), "neutral"),
        (Chat, chat(json!({"code": 400, "type": "BadRequestError"})), "neutral"),
        (Responses, failed("server_error"), FAILED),
        (Responses, failed("invalid_prompt"), "neutral"),
        (Responses, typed(json!({"type": "error", "code": "server_error", "message": "no"})), FAILED),
        (Anthropic, anthropic("overloaded_error"), FAILED),
        (Anthropic, anthropic("api_error"), FAILED),
        (Anthropic, anthropic("invalid_request_error"), "neutral"),
        (Gemini, gemini(503, "UNAVAILABLE"), FAILED),
        (Gemini, gemini(400, "INVALID_ARGUMENT"), "neutral"),
        (Ollama, "{\"error\":\"the runner stopped\"}\n".to_owned(), FAILED),
    ];
    each([Chat, Responses, Anthropic, Gemini, Ollama], async |api| {
        let rows = rows.iter().enumerate().filter(|(_, row)| row.0 == api);
        let rows: Vec<_> = rows
            .map(|(row, (_, error, verdict))| {
                (format!("row-{row}"), api.begin().send(api.token()).send(&**error), *verdict)
            })
            .collect();
        let answers =
            assert_verdicts("", |proxy, upstream| api.call(proxy, upstream, "small", true), rows.clone()).await;
        for (answer, (name, reply, _)) in answers.iter().zip(rows) {
            assert!(answer.body.starts_with(&reply.bytes()) && !answer.aborted, "{name}: {answer:?}");
        }
    })
    .await;
}

#[tokio::test]
async fn every_5xx_is_the_models_failure_and_passes_unchanged() {
    let body = json!({"error": {"type": "server_error"}});
    let failures = [500, 502, 503, 529].map(|status| (status, "model: status"));
    let statuses = [&failures[..], &[(400, "neutral"), (401, "neutral"), (404, "neutral")]].concat();
    let rows =
        statuses.iter().map(|&(status, verdict)| (format!("status-{status}"), Reply::json(status, &body), verdict));
    let answers = assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "small", true), rows).await;
    for (answer, (status, _)) in answers.iter().zip(statuses) {
        assert_eq!((answer.status, answer.json()), (status, body.clone()));
    }
}

#[tokio::test]
async fn a_call_that_is_not_streamed_succeeds_only_with_its_whole_body() {
    let rows = [
        ("whole", Chat.healthy(), "success"),
        ("cut", Reply::stream("application/json").send("{\"choices\":").cut(), "model: cut_stream"),
        ("reset", Reply::reset(), "upstream: reset, model: reset"),
    ];
    let answers = assert_verdicts("", |proxy, upstream| Chat.call(proxy, upstream, "small", false), rows).await;
    assert!(answers[1].aborted || answers[1].status == 502, "{:?}", answers[1]);
}

#[tokio::test]
async fn gemini_may_stream_a_json_array_instead_of_events() {
    let chunk = |text: String| text.trim_start_matches("data: ").to_owned();
    let begun = || Reply::stream("application/json").send("[").send(chunk(Gemini.token()));
    let rows = [
        ("whole", begun().send(",").send(chunk(Gemini.end())).send("]"), "success"),
        ("cut", begun().cut(), "model: cut_stream"),
    ];
    let target = |upstream: &str| format!("/{upstream}/v1beta/models/flash:streamGenerateContent");
    assert_verdicts("", |proxy, upstream| proxy.post_json(&target(upstream), "{}"), rows).await;
}
