//! The `cached` step.

use serde_json::{Value, json};

use super::{NO_BREAKER, TO_SPARE, assert_count, served_by};
use crate::support::llm::Api::Chat;
use crate::support::mcp::{self, error, event, progress, request, result, tool_call};
use crate::support::{Call, Config, Port, Proxy, Reply, Upstream, each, eventually, noise};

fn config(upstream: &Upstream) -> Config {
    Config::api(upstream, &format!("{NO_BREAKER}, fallback: [{{cached: 1h}}]"))
}

fn lookup(proxy: &Proxy, tool: &str, arguments: Value) -> Call {
    proxy.rpc("api", request(1, "tools/call", json!({"name": tool, "arguments": arguments})))
}

async fn cached_bytes(proxy: &Proxy) -> f64 {
    proxy.metric("fuseline_cached_bytes", &[]).await.unwrap()
}

/// An answer may be stored just after the caller has it.
async fn store(proxy: &Proxy, call: Call) {
    let before = cached_bytes(proxy).await;
    assert_eq!(served_by(&call.await), "");
    eventually("the answer to be kept", async || cached_bytes(proxy).await != before).await;
}

#[tokio::test]
async fn a_tools_last_result_comes_back_with_the_new_id() {
    let replies = [Reply::json(200, result(1)), Reply::sse().send(event(progress())).send(event(result(1)))];
    each(replies, async |reply| {
        let upstream = Upstream::always(reply);
        let proxy = Proxy::start(config(&upstream)).await;
        store(&proxy, lookup(&proxy, "lookup", json!({"a": 1, "b": [2]}))).await;
        upstream.answer(Reply::status(500));
        for id in [json!(2), json!("tw\"o"), json!(u64::MAX)] {
            let params = json!({"arguments": {"b": [2], "a": 1}, "name": "lookup", "_meta": {"progressToken": id}});
            let call = proxy.rpc("api", format!("{:#}", request(id.clone(), "tools/call", params)));
            let answer = call.header("x-request-id", "another").header("x-stainless-retry-count", "1").await;
            assert_eq!((answer.response(id.clone()), served_by(&answer)), (result(id), "cached"));
            assert!(answer.header("age").parse::<u64>().is_ok(), "{answer:?}");
        }
        assert_count(&proxy, "fuseline_fallbacks_total", &[("tool", "lookup"), ("to", "cached")], 3).await;
    })
    .await;
}

#[tokio::test]
async fn only_the_same_call_from_the_same_credentials_shares_an_answer() {
    let upstream =
        Upstream::new(|it| if it.target.contains("chat") { Chat.healthy() } else { Reply::json(200, result(1)) });
    let proxy = Proxy::start(config(&upstream).upstream("twin", &upstream, "fallback: [{cached: 1h}]")).await;
    let kept = [
        lookup(&proxy, "lookup", json!({"q": 1})),
        proxy.rpc("api", request(1, "resources/read", json!({"uri": "a"}))),
        proxy.get("/api/items?page=1"),
        Chat.call(&proxy, "api", "big", false),
    ];
    let others = [
        lookup(&proxy, "lookup", json!({"q": 2})),
        lookup(&proxy, "lookup", json!({"q": "1"})),
        lookup(&proxy, "lookup", json!({"q": 1, "_meta": 1})),
        lookup(&proxy, "other", json!({"q": 1})),
        proxy.rpc(
            "api",
            request(1, "tools/call", json!({"name": "lookup", "arguments": {"q": 1}, "_meta": {"user": 2}})),
        ),
        proxy.rpc("api", request(1, "resources/read", json!({"uri": "b"}))),
        proxy.get("/api/items?page=2"),
        proxy.get("/api/items?page=1&key=bob"),
        proxy.get("/api/items?page=1").header("range", "bytes=0-1"),
        proxy.get("/twin/items?page=1"),
        proxy.call("DELETE", "/api/items?page=1"),
        Chat.call(&proxy, "api", "small", false),
        Chat.call(&proxy, "api", "big", true),
    ];
    let by = |call: &Call, user| call.clone().header("authorization", user);
    for call in &kept {
        store(&proxy, by(call, "alice")).await;
    }
    upstream.answer(Reply::status(500));
    for (row, call) in kept.iter().enumerate() {
        assert_eq!(served_by(&by(call, "alice").await), "cached", "row {row}");
        let with = |name| by(call, "alice").header(name, "bob");
        for stranger in [call.clone(), by(call, "bob"), with("x-api-key"), with("cookie"), with("x-user-id")] {
            assert_eq!(served_by(&stranger.await), "", "row {row}");
        }
    }
    for (row, call) in others.iter().enumerate() {
        assert_eq!(served_by(&by(call, "alice").await), "", "row {row}");
    }
}

#[tokio::test]
async fn the_session_tells_callers_apart_only_when_they_have_no_credentials() {
    let upstream = Upstream::always(Reply::json(200, result(1)));
    let proxy = Proxy::start(config(&upstream)).await;
    let anonymous = |session| lookup(&proxy, "lookup", json!({})).header("mcp-session-id", session);
    let alice = |session| anonymous(session).header("authorization", "alice");
    store(&proxy, anonymous("first")).await;
    store(&proxy, alice("first")).await;
    upstream.answer(Reply::status(500));
    assert_eq!(served_by(&anonymous("first").await), "cached");
    assert_eq!(served_by(&anonymous("second").await), "");
    assert_eq!(served_by(&alice("second").await), "cached");
}

#[tokio::test]
async fn a_plain_answer_is_not_kept_against_its_headers() {
    let rows = [("cache-control", "private, no-store"), ("vary", "*"), ("vary", "Accept, X-Request-Id")];
    each(rows, async |(name, value)| {
        let upstream = Upstream::always(Reply::text("old").header("vary", "X-User-Id"));
        let proxy = Proxy::start(config(&upstream)).await;
        store(&proxy, proxy.get("/api/me")).await;
        upstream.answer(Reply::text("new").header(name, value));
        store(&proxy, proxy.get("/api/me")).await;
        upstream.answer(Reply::status(500));
        assert_eq!((proxy.get("/api/me").await.status, cached_bytes(&proxy).await), (500, 0.0));
    })
    .await;
}

#[tokio::test]
async fn no_store_does_not_stop_a_tools_result_from_being_kept_but_vary_does() {
    let upstream = Upstream::always(Reply::sse().header("cache-control", "no-store").send(event(result(1))));
    let proxy = Proxy::start(config(&upstream)).await;
    store(&proxy, lookup(&proxy, "kept", json!({}))).await;
    upstream.answer(Reply::json(200, result(1)).header("vary", "*"));
    proxy.counted(lookup(&proxy, "varies", json!({}))).await;
    upstream.answer(Reply::status(500));
    assert_eq!(served_by(&lookup(&proxy, "kept", json!({})).await), "cached");
    assert_eq!(served_by(&lookup(&proxy, "varies", json!({})).await), "");
}

#[tokio::test]
async fn an_answer_does_not_outlive_the_configured_credential_that_fetched_it() {
    let upstream = Upstream::always(Reply::text("for alice"));
    let config = |user| Config::api(&upstream, &format!("headers: {{x-api-key: {user}}}, fallback: [{{cached: 1h}}]"));
    let proxy = Proxy::start(config("alice")).await;
    store(&proxy, proxy.get("/api")).await;
    upstream.answer(Reply::status(500));
    proxy.reload(config("alice").with("shutdown: {delay: 1s}")).await;
    assert_eq!(proxy.get("/api").await.text(), "for alice");
    proxy.reload(config("bob")).await;
    assert_eq!(proxy.get("/api").await.status, 500);
}

#[tokio::test]
async fn a_get_keeps_its_latest_body_and_headers_but_sets_no_cookie() {
    let upstream = Upstream::always(Reply::text("old"));
    let proxy = Proxy::start(config(&upstream)).await;
    store(&proxy, proxy.get("/api")).await;
    upstream.answer(Reply::stream("image/png").header("set-cookie", "a=b").send(noise(5000)).send(noise(9)));
    store(&proxy, proxy.get("/api")).await;
    upstream.answer(Reply::reset());
    for http2 in [false, true] {
        let answer = proxy.get("/api").http2(http2).await;
        assert_eq!((answer.header("content-type"), answer.header("set-cookie")), ("image/png", ""), "{answer:?}");
        assert!(answer.body == [noise(5000), noise(9)].concat() && !answer.aborted, "{answer:?}");
    }
}

#[tokio::test]
async fn a_bad_answer_neither_is_kept_nor_replaces_a_good_one() {
    let upstream = mcp::server();
    let proxy = Proxy::start(config(&upstream)).await;
    let (tool, get) = (proxy.rpc("api", tool_call(1, "lookup", "")), proxy.get("/api"));
    store(&proxy, tool.clone()).await;
    upstream.answer(Reply::text("good"));
    store(&proxy, get.clone()).await;
    let tool_error = json!({"jsonrpc": "2.0", "id": 1, "result": {"content": [], "isError": true}});
    for (call, reply) in [
        (&tool, Reply::json(200, tool_error)),
        (&tool, Reply::json(200, error(1, -32602))),
        (&get, Reply::status(404).body("missing")),
        (&get, Reply::status(206).body("part")),
        (&get, Reply::stream("text/plain").send("half").cut()),
    ] {
        upstream.answer(reply);
        proxy.counted(call.clone()).await;
    }
    upstream.answer(Reply::status(500));
    assert_eq!(tool.await.response(1), result(1));
    assert_eq!(get.await.text(), "good");
}

#[tokio::test]
async fn an_answer_past_its_age_gives_way_to_the_next_step() {
    let upstream = Upstream::always(Reply::text("good"));
    let proxy = Proxy::api(&upstream, "fallback: [{cached: 200ms}, {respond: Sorry}]").await;
    store(&proxy, proxy.get("/api")).await;
    upstream.answer(Reply::status(500));
    eventually("the answer to expire", async || proxy.get("/api").await.text() == "Sorry").await;
}

#[tokio::test]
async fn a_fallback_targets_own_cached_step_answers() {
    let (dead, spare) = (Port::reserve(), Upstream::always(Reply::text("good")));
    let proxy = Proxy::start(Config::api(&dead, TO_SPARE).upstream("spare", &spare, "fallback: [{cached: 1h}]")).await;
    store(&proxy, proxy.get("/spare/items")).await;
    spare.answer(Reply::status(500));
    assert_eq!(served_by(&proxy.get("/api/items").await), "cached");
}

#[tokio::test]
async fn the_least_recently_used_go_to_keep_within_max_cached() {
    let upstream = Upstream::always(Reply::text(noise(10_000)));
    let proxy = Proxy::start(config(&upstream).with("limits: {max_cached: 50000}")).await;
    let is_kept = async |page: usize| served_by(&proxy.get(&format!("/api/{page}")).await) == "cached";
    for page in 0..20 {
        upstream.answer(Reply::text(noise(10_000 + page)));
        store(&proxy, proxy.get(&format!("/api/{page}"))).await;
        assert!(cached_bytes(&proxy).await <= 50_000.0);
        upstream.answer(Reply::status(500));
        assert!(is_kept(0).await, "the answer in use went at page {page}");
    }
    assert_eq!((is_kept(1).await, is_kept(19).await), (false, true));
}

#[tokio::test]
async fn an_answer_over_a_mebibyte_arrives_whole_and_is_not_kept() {
    let upstream = Upstream::always(Reply::text(noise(2 << 20)));
    let proxy = Proxy::start(config(&upstream)).await;
    assert!(proxy.counted(proxy.get("/api")).await.body == noise(2 << 20));
    upstream.answer(Reply::status(500));
    assert_eq!((proxy.get("/api").await.status, cached_bytes(&proxy).await), (500, 0.0));
}

#[tokio::test]
async fn an_event_stream_is_not_held_for_the_cache() {
    let upstream = Upstream::always(Reply::sse().send("data: first\n\n").stall());
    let proxy = Proxy::start(config(&upstream)).await;
    proxy.get("/api/events").open().await.until("first").await;
}

#[tokio::test]
async fn a_result_that_followed_a_question_is_not_kept() {
    each(["elicitation/create", "sampling/createMessage"], async |method| {
        let question = event(request("question", method, json!({})));
        let upstream = Upstream::always(Reply::sse().send(question).send(event(result(1))));
        let proxy = Proxy::start(config(&upstream)).await;
        assert_eq!(lookup(&proxy, "asks", json!({})).await.response(1), result(1));
        upstream.answer(Reply::json(200, result(1)));
        store(&proxy, lookup(&proxy, "plain", json!({}))).await;

        upstream.answer(Reply::status(500));
        assert_eq!(served_by(&lookup(&proxy, "plain", json!({})).await), "cached");
        assert_eq!(served_by(&lookup(&proxy, "asks", json!({})).await), "");
    })
    .await;
}
