//! `limits.max_buffered` bounds the answers that wait for a slow caller, whatever the proxy holds them for.

use serde_json::{Value, json};

use super::NO_BREAKER;
use crate::support::llm::{Api::Chat, chat_chunk};
use crate::support::mcp::{event, tool_call};
use crate::support::{Answer, Call, Config, Launch, Proxy, Reply, Upstream};

const MIB: usize = 1 << 20;
const CALLERS: usize = 12;
const ANSWER: usize = 12 * MIB;
const LIMIT: usize = 32 * MIB;
/// For what the limit does not count: code that is first run, connections, and memory that the allocator keeps.
const OVERHEAD: usize = 24 * MIB;

const RETRY: &str = "idempotent: true, retry: {attempts: 2, backoff: 1ms}";
const CACHED: &str = "fallback: [{cached: 1m}]";

fn text() -> String {
    "0123456789abcdef".repeat(ANSWER / 16)
}

/// Puts the large text in place of `TEXT`, which is far quicker in a debug build than to serialise it.
fn swollen(message: impl ToString) -> String {
    message.to_string().replace("TEXT", &text())
}

fn tool_result() -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "result": {"content": [{"type": "text", "text": "TEXT"}]}})
}

fn call_tool(proxy: &Proxy) -> Call {
    proxy.rpc("api", tool_call(1, "search", ""))
}

/// Each caller stops reading at the first bytes of the large text, and goes on once all have come that far.
async fn assert_bounded(settings: &str, reply: Reply, call: fn(&Proxy) -> Call, mut check: impl FnMut(&Answer)) {
    let upstream = Upstream::always(reply);
    let settings = format!("{NO_BREAKER}, timeouts: {{request: 5m}}, {settings}");
    let config = Config::api(&upstream, &settings).with(format!("limits: {{max_buffered: {LIMIT}}}"));
    let proxy = Launch::new(config).flags(&["--workers", "1"]).start().await;
    let before = proxy.peak_memory();

    let mut stalled = Vec::new();
    for _ in 0..CALLERS {
        let mut stream = call(&proxy).open().await;
        while !stream.so_far.text().contains("0123456789abcdef") && stream.try_more().await {}
        stalled.push(stream);
    }
    for stream in stalled {
        check(&stream.finish().await);
    }
    let growth = proxy.peak_memory() - before;
    assert!(growth < LIMIT + OVERHEAD, "memory grew by {} MiB with {settings}", growth / MIB);
}

async fn assert_bounded_and_whole(settings: &str, reply: Reply, call: fn(&Proxy) -> Call) {
    let sent = reply.bytes();
    let is_whole = |answer: &Answer| assert!(answer.body == sent && !answer.aborted, "{answer:?}");
    assert_bounded(settings, reply, call, is_whole).await;
}

#[tokio::test]
async fn tool_results_stay_within_the_limit() {
    assert_bounded_and_whole("", Reply::json(200, swollen(tool_result())), call_tool).await;
}

#[tokio::test]
async fn tool_results_that_could_be_retried_stay_within_the_limit() {
    assert_bounded_and_whole(RETRY, Reply::json(200, swollen(tool_result())), call_tool).await;
}

#[tokio::test]
async fn tool_results_that_could_be_cached_stay_within_the_limit() {
    assert_bounded_and_whole(CACHED, Reply::json(200, swollen(tool_result())), call_tool).await;
}

#[tokio::test]
async fn tool_results_of_unknown_length_stay_within_the_limit() {
    for settings in ["", RETRY] {
        let reply = Reply::stream("application/json").send(swollen(tool_result()));
        assert_bounded_and_whole(settings, reply, call_tool).await;
    }
}

#[tokio::test]
async fn large_events_stay_within_the_limit() {
    assert_bounded_and_whole("", Reply::sse().send(swollen(event(tool_result()))), call_tool).await;
}

#[tokio::test]
async fn large_events_that_could_be_retried_stay_within_the_limit() {
    assert_bounded_and_whole(RETRY, Reply::sse().send(swollen(event(tool_result()))), call_tool).await;
}

#[tokio::test]
async fn large_events_that_could_be_cached_stay_within_the_limit() {
    assert_bounded_and_whole(CACHED, Reply::sse().send(swollen(event(tool_result()))), call_tool).await;
}

#[tokio::test]
async fn a_models_answers_stay_within_the_limit() {
    let answer = swollen(Chat.answer().to_string().replace("Hello", "TEXT"));
    for settings in [RETRY, CACHED] {
        assert_bounded_and_whole(settings, Reply::json(200, &answer), |proxy| Chat.call(proxy, "api", "big", false))
            .await;
    }
}

#[tokio::test]
async fn a_models_large_events_stay_within_the_limit() {
    let reply = Chat.begin().send(swollen(chat_chunk(json!({"content": "TEXT"}), None))).send(Chat.end());
    assert_bounded_and_whole(RETRY, reply, |proxy| Chat.call(proxy, "api", "big", true)).await;
}

#[tokio::test]
async fn downloads_that_could_be_cached_stay_within_the_limit() {
    assert_bounded_and_whole(CACHED, Reply::text(text()), |proxy| proxy.get("/api/file")).await;
}

/// An error that there is no room to read is replaced by the proxy's own, since a 5xx would end some clients' sessions.
async fn assert_errors_are_bounded(settings: &str) {
    let error = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": -32050, "message": "failed", "data": "TEXT"}});
    let error = swollen(error);
    let mut whole = 0;
    let check = |answer: &Answer| {
        assert!(answer.status == 200 && !answer.aborted, "{answer:?}");
        if answer.body == error.as_bytes() {
            whole += 1;
        } else {
            assert_eq!(answer.error_code(1), Some(-32603));
        }
    };
    assert_bounded(settings, Reply::json(500, &error), call_tool, check).await;
    assert!(whole > 0, "there was room for the server's own error");
}

#[tokio::test]
async fn an_mcp_servers_errors_stay_within_the_limit() {
    assert_errors_are_bounded("").await;
}

#[tokio::test]
async fn an_mcp_servers_errors_that_are_retried_stay_within_the_limit() {
    assert_errors_are_bounded(RETRY).await;
}
