//! Which timeout a tool gets, and what extends it.

use std::time::{Duration, Instant};

use serde_json::json;
use tokio::time::sleep;

use super::TIMEOUT;
use crate::support::mcp::{self, event, notification, progress, request, result, tool_call};
use crate::support::{Config, Feed, Launch, OVER_A_SECOND, Proxy, Reply, Upstream, assert_verdicts, each};

#[tokio::test]
async fn a_slow_tool_fails_at_its_timeout() {
    let upstream = Upstream::always(Reply::json(200, result(1)).late(Duration::from_secs(10)));
    let proxy = Proxy::api(&upstream, "tools: {search: {timeouts: {request: 500ms}}}").await;
    let started = Instant::now();
    let answer = proxy.use_tool("search", "").await;
    assert!((500..5000).contains(&started.elapsed().as_millis()), "{:?}", started.elapsed());

    assert_eq!((answer.reason(), answer.header("x-fuseline-circuit")), ("timeout", "api/tool/search"));
    let data = json!({"reason": "timeout", "upstream": "api", "tool_id": "search", "timeout_ms": 500});
    let error = json!({"code": -32000, "message": "Tool invocation timed out after 500ms", "data": data});
    assert_eq!(answer.response(1)["error"], error);
    assert_eq!(proxy.verdict("api").await, "tool: timeout");
    assert_eq!(proxy.metric("fuseline_tool_timeout_total", &[("tool", "search")]).await, Some(1.0));
    let line = proxy.logged("call timed out").await;
    assert!(line["circuit"] == "api/tool/search" && line["timeout_ms"] == 500, "{line}");
}

#[tokio::test]
async fn the_most_specific_timeout_wins() {
    let upstream = mcp::server();
    let tools = "timeouts: {request: 103ms}, tools: {'lookup_*': {timeouts: {request: 102ms}}, \
                 lookup_user: {timeouts: {request: 101ms}}, untimed: {breaker: {failure_threshold: 9}}}";
    let config = Config::api(&upstream, tools).upstream("bare", &upstream, "");
    let with_defaults = config.clone().with("defaults: {timeouts: {request: 104ms}}");
    for (config, global) in [(with_defaults, 104), (config, 105)] {
        let proxy = Launch::new(config).env("TOOL_TIMEOUT", "0.105").start().await;
        let rows = [
            ("api", "lookup_user", 101),
            ("api", "lookup_order", 102),
            ("api", "untimed", 103),
            ("api", "other", 103),
            ("bare", "lookup_user", global),
        ];
        each(rows, async |(upstream, tool, expected)| {
            let answer = proxy.rpc(upstream, tool_call(1, tool, "hang")).await;
            assert_eq!(answer.response(1)["error"]["data"]["timeout_ms"], expected, "{upstream} {tool}");
        })
        .await;
    }
}

#[tokio::test]
async fn a_tool_may_take_longer_than_its_upstream_allows() {
    let upstream = Upstream::always(Reply::json(200, result(1)).late(Duration::from_millis(300)));
    let proxy = Proxy::api(&upstream, "timeouts: {request: 50ms}, tools: {research: {timeouts: {request: 1m}}}").await;
    assert_eq!(proxy.use_tool("research", "").await.error_code(1), None);
}

#[tokio::test]
async fn nothing_but_the_response_meets_the_deadline() {
    let rows = [
        ("headers-only", Reply::sse().stall()),
        ("comments", Reply::sse().trickle(": ping\n\n")),
        ("progress", Reply::sse().trickle(&event(progress()))),
        ("pings", Reply::sse().trickle(&event(request("s1", "ping", json!({}))))),
        ("half-an-event", Reply::sse().send("data: {\"jsonrpc\":").trickle(" ")),
        ("half-a-body", Reply::stream("application/json").send("{\"jsonrpc\":").trickle(" ")),
    ];
    let search = |proxy: &Proxy, upstream: &str| proxy.rpc(upstream, tool_call(1, "search", ""));
    let rows = rows.map(|(name, reply)| (name, reply, "tool: timeout"));
    for answer in assert_verdicts("timeouts: {request: 400ms}", search, rows).await {
        assert_eq!(answer.error_code(1), TIMEOUT, "{answer:?}");
    }
}

#[tokio::test]
async fn reset_on_progress_extends_the_deadline_up_to_max() {
    let log = event(notification("notifications/message", json!({"level": "info", "data": "working"})));
    let search = |proxy: &Proxy, upstream: &str| proxy.rpc(upstream, tool_call(1, "search", ""));
    let extended = [
        ("steady", Reply::sse().repeat(&event(progress()), OVER_A_SECOND).send(event(result(1))), "success"),
        ("stopped", Reply::sse().send(event(progress())).stall(), "tool: timeout"),
        ("only-logging", Reply::sse().trickle(&log), "tool: timeout"),
    ];
    let capped = [("endless", Reply::sse().trickle(&event(progress())), "tool: timeout")];
    let (_, capped) = tokio::join!(
        assert_verdicts("timeouts: {request: 1s, reset_on_progress: true}", search, extended),
        assert_verdicts("timeouts: {request: 1s, reset_on_progress: true, max: 1300ms}", search, capped),
    );
    assert_eq!(capped[0].error_code(1), TIMEOUT);
}

#[tokio::test]
async fn the_deadline_pauses_while_the_server_waits_for_the_client() {
    let rows = [("elicitation/create", None), ("sampling/createMessage", None), ("elicitation/create", TIMEOUT)];
    each(rows, async |(method, outcome)| {
        let feed = Feed::default();
        let upstream = Upstream::always(Reply::sse().send(event(request("ask", method, json!({})))).feed(&feed));
        let proxy = Proxy::api(&upstream, "timeouts: {request: 1s}").await;
        let mut stream = proxy.rpc_in_session("api", tool_call(1, "search", "")).open().await;
        stream.until(method).await;
        upstream.answer(Reply::status(202));

        sleep(OVER_A_SECOND).await;
        assert_eq!(proxy.circuit("api/tool/search").await["failure_count"], 0, "{method}");
        assert_eq!(proxy.rpc_in_session("api", result("ask")).await.status, 202);
        // A server that stays silent once it has its reply is on the clock again.
        if outcome.is_none() {
            feed.send(event(result(1)));
        }
        stream.until(if outcome.is_none() { "done" } else { "timed out" }).await;
        assert_eq!(stream.so_far.error_code(1), outcome, "{method}");
    })
    .await;
}

#[tokio::test]
async fn listening_streams_have_no_deadline() {
    each(["GET", "subscriptions/listen", "tasks/result"], async |method| {
        let feed = Feed::default();
        let upstream = Upstream::always(Reply::sse().feed(&feed));
        let proxy = Proxy::api(&upstream, "protocol: mcp, timeouts: {request: 1s, idle: 1s, max: 1s}").await;
        let call = match method {
            "GET" => proxy.get("/api").header("mcp-session-id", "session-1"),
            "tasks/result" => proxy.rpc_in_session("api", request(1, method, json!({"taskId": "t"}))),
            _ => proxy.rpc_stateless("api", request(1, method, json!({}))),
        };
        let mut stream = call.open().await;
        sleep(OVER_A_SECOND).await;
        feed.send(event(progress()));
        stream.until("notifications/progress").await;
        assert_eq!(stream.so_far.messages(), [progress()], "{method}");
    })
    .await;
}
