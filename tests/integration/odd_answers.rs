//! Upstreams and callers that behave in ways that are legal, or nearly, but rare.

use serde_json::json;

use crate::support::llm::{Api, data};
use crate::support::mcp::{result, tool_call};
use crate::support::raw::{self, Listener, Socket};
use crate::support::{Config, Proxy, Reply, TICK, Upstream};

#[tokio::test]
async fn a_stream_in_an_unknown_format_passes_as_a_success() {
    let reply = Reply::sse().send(data(json!({"content": "Hel", "stop": false}))).send(data(json!({"stop": true})));
    let upstream = Upstream::always(reply.clone());
    let proxy = Proxy::api(&upstream, "").await;
    assert_eq!(proxy.counted(Api::Completions.call(&proxy, "api", "m", true)).await.body, reply.bytes());
    assert_eq!(proxy.verdict("api").await, "success");
}

#[tokio::test]
async fn a_stream_is_not_complete_while_another_choice_goes_on() {
    let finished = data(json!({"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]}));
    let going_on = data(json!({"choices": [{"index": 1, "delta": {"content": "Hel"}}]}));
    let upstream = Upstream::always(Reply::sse().send(finished).send(going_on));
    let proxy = Proxy::api(&upstream, "").await;
    Api::Chat.assert_ends_in_error(&proxy.counted(Api::Chat.call(&proxy, "api", "m", true)).await);
    assert_eq!(proxy.verdict("api").await, "model: cut_stream");
}

#[tokio::test]
async fn an_event_too_large_to_read_does_not_hide_a_later_cut() {
    let large = data(json!({"choices": [{"delta": {"content": "x".repeat(8192)}}]}));
    for (after, aborted) in [(Api::Chat.token(), false), (large[..8000].to_owned(), true)] {
        let upstream = Upstream::always(Reply::sse().send(large.clone()).send(after));
        let proxy = Proxy::start(Config::api(&upstream, "").with("limits: {max_inspected_body: 4KiB}")).await;
        assert_eq!(proxy.counted(Api::Chat.call(&proxy, "api", "m", true)).await.aborted, aborted);
        assert_eq!(proxy.verdict("api").await, "model: cut_stream");
    }
}

#[tokio::test]
async fn an_error_in_a_streamed_json_body_is_a_failure() {
    let error = r#"{"error":{"code":500}}"#;
    for (api, body) in [(Api::Chat, error.to_owned()), (Api::Gemini, format!(r#"[{{"candidates":[]}},{error}]"#))] {
        let upstream = Upstream::always(Reply::stream("application/json").send(body.clone()));
        let proxy = Proxy::api(&upstream, "").await;
        assert_eq!(proxy.counted(api.call(&proxy, "api", "m", true)).await.text(), body);
        assert_eq!(proxy.verdict("api").await, "model: stream_error");
    }
}

#[tokio::test]
async fn json_that_stops_short_with_the_connection_is_a_cut() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let (message, mut reply) = (tool_call(1, "search", ""), String::from("HTTP/1.1 200 OK\r\n\r\n"));
    let call = proxy.rpc("api", &message).spawn();
    let mut socket = upstream.accept().await;
    socket.head().await;
    socket.take(message.to_string().len()).await;
    reply.push_str(&result(1).to_string()[..20]);
    socket.send(reply).await;
    drop(socket);
    assert_eq!(call.await.unwrap().error_code(1), Some(-32603));
    assert_eq!(proxy.verdict("api").await, "tool: cut_stream");
}

#[tokio::test]
async fn a_reply_that_a_pooled_connection_lost_is_not_sent_again() {
    let upstream = Upstream::always(Reply::status(202));
    let proxy = Proxy::start(Config::api(&upstream, "").with("workers: 1")).await;
    proxy.rpc_in_session("api", result(1)).await;
    upstream.answer(Reply::reset());
    assert_eq!(proxy.rpc_in_session("api", result(2)).await.status, 202);
    assert_eq!(upstream.requests().len(), 2);
}

#[tokio::test]
async fn a_silent_http2_connection_is_given_up_when_its_caller_is() {
    let upstream = Upstream::always(Reply::hang());
    let settings = "http_version: http2, timeouts: {request: 2s}";
    let proxy = Proxy::start(Config::api(&upstream, settings).with("workers: 1")).await;
    let caller = Socket::open(proxy.address, raw::request("GET /api", &[])).await;
    upstream.request(1).await;
    tokio::time::sleep(TICK * 22).await;
    drop(caller);
    proxy.metric_reaches("fuseline_tool_timeout_total", &[], 1.0).await;
    upstream.answer(Reply::text("ok"));
    assert_eq!((proxy.get("/api").await.status, upstream.connections()), (200, 2));
}

#[tokio::test]
async fn a_caller_may_finish_a_slow_upload_before_it_reads_its_refusal() {
    let proxy = Proxy::api(Upstream::echo(), "").await;
    let mut caller = Socket::open(proxy.address, raw::request("PUT /unknown", &["Content-Length: 60"])).await;
    for _ in 0..60 {
        assert!(caller.try_send("x").await);
        tokio::time::sleep(TICK).await;
    }
    assert_eq!(caller.status().await, 404);
}

#[tokio::test]
async fn an_egress_proxy_that_wants_a_password_makes_the_upstream_unreachable() {
    let egress = Upstream::always(Reply::status(407));
    let proxy = Proxy::start(Config::api("http://api.test", "").with(format!("egress: {{proxy: '{egress}'}}"))).await;
    assert_eq!(proxy.get("/api").await.reason(), "unreachable");
    assert_eq!(proxy.verdict("api").await, "upstream: connect");
}

#[tokio::test]
async fn a_request_may_follow_a_large_body_with_no_wait() {
    let upstream = Upstream::always(Reply::text("ok"));
    let proxy = Proxy::api(&upstream, "").await;
    let bodies = [format!("[\"{}\"]", "x".repeat(100_000)), "y".repeat(16 << 10), "{}".to_owned()];
    let post = |body: &String| raw::request("POST /api", &[&format!("Content-Length: {}", body.len())]) + body;
    let mut caller = Socket::open(proxy.address, bodies.iter().map(post).collect::<String>()).await;
    for (nth, body) in (1..).zip(&bodies) {
        assert_eq!((caller.status().await, caller.take(2).await), (200, b"ok".to_vec()));
        assert_eq!(upstream.request(nth).await.body, body.as_bytes());
    }
}

#[tokio::test]
async fn tunnels_to_the_proxy_itself_do_not_nest() {
    let proxy = Proxy::api(Upstream::echo(), "").await;
    let connect = format!("CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n\r\n", proxy.address);
    let mut caller = Socket::open(proxy.address, connect.repeat(2)).await;
    assert_eq!((caller.status().await, caller.status().await), (200, 400));
}

#[tokio::test]
async fn an_illegal_request_line_cannot_shift_a_large_body() {
    let upstream = Upstream::echo();
    let proxy = Proxy::api(&upstream, "").await;
    let request = raw::request("POST /api/x?q=a b c", &["Content-Length: 20000"]) + &"x".repeat(20_000);
    let mut caller = Socket::open(proxy.address, request + &raw::request("GET /api", &[])).await;
    assert_eq!((caller.status().await, upstream.requests().len()), (400, 0));
}

#[tokio::test]
async fn a_cached_fallback_does_not_hold_up_a_streaming_get() {
    let upstream = Upstream::always(Reply::stream("application/x-ndjson").send("{}\n").stall());
    let proxy = Proxy::api(&upstream, "fallback: [{cached: 10m}]").await;
    let mut stream = proxy.get("/api/watch").open().await;
    stream.until("{}").await;
    assert_eq!(stream.so_far.status, 200);
}

#[tokio::test]
async fn a_fallbacks_redirect_leads_back_to_the_calls_own_upstream() {
    let (down, spare) = (Upstream::always(Reply::status(503)), Upstream::echo());
    spare.answer(Reply::status(307).header("location", format!("{spare}/v1/moved")));
    let config = Config::api(&down, "fallback: [{upstream: spare}]").upstream("spare", format!("{spare}/v1"), "");
    let proxy = Proxy::start(config).await;
    assert_eq!(proxy.get("/api/item").await.header("location"), format!("http://{}/api/moved", proxy.address));
}
