//! `max_concurrent` and its queue.

use super::{FRAGILE, assert_count, limit_error, served_by};
use crate::support::llm::APIS;
use crate::support::llm::Api::Chat;
use crate::support::mcp::{self, tool_call};
use crate::support::raw::{self, Socket};
use crate::support::{Config, Gate, Proxy, Reply, Upstream, eventually, eventually_some};

const ONE: &str = "max_concurrent: 1, max_queued: 0";
const REFUSED: &str = "fuseline_limit_rejected_total";

#[tokio::test]
async fn each_level_is_one_budget_for_all_under_it() {
    // While `api` runs `get_a`: is there room for it again, for `get_b`, for `send`, and on another upstream?
    for (defaults, settings, expected) in [
        ("", format!("tools: {{get_a: {{{ONE}}}}}"), [false, true, true, true]),
        ("", format!("tools: {{'get_*': {{{ONE}}}}}"), [false, false, true, true]),
        ("", format!("tools: {{'get_*': {{{ONE}}}, get_a: {{max_concurrent: 9}}}}"), [false, false, true, true]),
        ("", format!("{ONE}, tools: {{send: {{max_concurrent: 9}}}}"), [false, false, false, true]),
        (ONE, String::new(), [false; 4]),
    ] {
        let server = mcp::server();
        let config = Config::api(&server, &settings).upstream("other", &server, "");
        let proxy = Proxy::start(config.with(format!("defaults: {{{defaults}}}"))).await;
        let _running = proxy.rpc("api", tool_call(1, "get_a", "hang")).spawn();
        server.request(1).await;
        let mut admitted = Vec::new();
        for (upstream, tool) in [("api", "get_a"), ("api", "get_b"), ("api", "send"), ("other", "get_a")] {
            admitted.push(proxy.rpc(upstream, tool_call(2, tool, "")).await.reason() != "overloaded");
        }
        assert_eq!(admitted, expected, "{defaults} {settings}");
    }
}

#[tokio::test]
async fn a_refusal_speaks_the_callers_protocol_and_is_no_failure() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, &format!("{ONE}, {FRAGILE}")).await;
    let _running = proxy.get("/api/hang").spawn();
    upstream.request(1).await;

    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.reason()), (503, "overloaded"));
    assert!(answer.retry_after() >= 1 && answer.json()["error"].is_string(), "{answer:?}");
    assert_eq!(limit_error(&proxy.rpc("api", tool_call("a", "send", "")).await, "a")["reason"], "overloaded");
    for api in APIS {
        let answer = api.call(&proxy, "api", "big", true).await;
        api.assert_refusal(&answer, 503, "overloaded");
        assert!(answer.retry_after() >= 1);
    }
    assert_count(&proxy, REFUSED, &[("limit", "max_concurrent")], 2 + APIS.len()).await;
    assert_count(&proxy, "fuseline_requests_total", &[("outcome", "rejected")], 2 + APIS.len()).await;
    assert_eq!(proxy.metric("fuseline_circuit_breaker_failures_total", &[]).await, Some(0.0));
    assert_eq!(upstream.requests().len(), 1);

    // The reply or cancellation that would free a place must not need one.
    let cancel = mcp::notification("notifications/cancelled", serde_json::json!({"requestId": 1}));
    proxy.rpc("api", cancel).await;
    upstream.request(2).await;
}

#[tokio::test]
async fn the_queue_holds_max_queued_calls_until_there_is_room() {
    for (max_queued, waiting) in [("", 2), (", max_queued: 3", 3)] {
        let gate = Gate::default();
        let upstream = Upstream::always(Reply::status(200).after(&gate));
        let proxy = Proxy::api(&upstream, &format!("timeouts: {{queue: 1m}}, max_concurrent: 2{max_queued}")).await;
        let calls: Vec<_> = (0..8).map(|_| proxy.get("/api").spawn()).collect();
        assert_count(&proxy, REFUSED, &[], 8 - 2 - waiting).await;
        upstream.request(2).await;
        assert_eq!(upstream.requests().len(), 2);
        gate.open();
        let answers = futures_util::future::try_join_all(calls).await.unwrap();
        assert_eq!(answers.iter().filter(|answer| answer.status == 200).count(), 2 + waiting);
    }
}

#[tokio::test]
async fn a_call_waits_no_longer_than_the_queue_timeout_and_may_then_fall_back() {
    let upstream = Upstream::obedient();
    let settings = "max_concurrent: 1, timeouts: {queue: 50ms}, tools: {send: {fallback: [{respond: Busy}]}}";
    let proxy = Proxy::api(&upstream, settings).await;
    let _running = proxy.get("/api/hang").spawn();
    upstream.request(1).await;
    assert_eq!(proxy.get("/api").await.reason(), "overloaded");
    assert_eq!(served_by(&proxy.rpc("api", tool_call(1, "send", "")).await), "respond");
}

#[tokio::test]
async fn a_caller_who_leaves_the_queue_is_never_sent_upstream() {
    let (gate, settings) = (Gate::default(), "max_concurrent: 1, timeouts: {queue: 1m}");
    let upstream = Upstream::always(Reply::status(200).after(&gate));
    let proxy = Proxy::api(&upstream, settings).await;
    let running = proxy.get("/api/first").spawn();
    upstream.request(1).await;
    // One of the two is refused, which shows that the other is waiting.
    let leaving = [(); 2].map(|()| proxy.post_json("/api/gone", "{}").spawn());
    proxy.metric_reaches(REFUSED, &[], 1.0).await;
    leaving.iter().for_each(|call| call.abort());
    eventually("the callers to be let go", async || proxy.metric("fuseline_connections", &[]).await == Some(1.0)).await;
    gate.open();
    running.await.unwrap();
    assert_eq!(proxy.get("/api/last").await.status, 200);
    assert_eq!(upstream.requests().iter().map(|it| &*it.target).collect::<Vec<_>>(), ["/first", "/last"]);
}

#[tokio::test]
async fn a_stream_keeps_its_place_until_it_ends_but_a_listening_one_takes_none() {
    let upstream = Upstream::always(Chat.begin().send(Chat.token()).stall());
    let proxy = Proxy::api(&upstream, ONE).await;
    let _listening = proxy.get("/api").header("accept", "text/event-stream").open().await;
    let begin = async || Some(Chat.call(&proxy, "api", "big", true).open().await).filter(|it| it.so_far.status == 200);
    let mut stream = eventually_some("a place beside the listener", begin).await;
    stream.until("Hello").await;
    assert!(begin().await.is_none());
    drop(stream);
    eventually_some("the place of the caller who left", begin).await;
}

#[tokio::test]
async fn a_place_is_given_back_however_a_call_ends() {
    let upstream = Upstream::echo();
    let settings = "max_concurrent: 1, breaker: {mode: off}, timeouts: {queue: 10s, request: 200ms}, \
                    retry: {backoff: 1ms}, fallback: [{model: small}]";
    let proxy = Proxy::api(&upstream, settings).await;
    for reply in [Reply::status(500), Reply::reset(), Reply::hang(), Chat.begin().cut(), Reply::status(404)] {
        upstream.answer(reply);
        Chat.call(&proxy, "api", "big", true).await;
    }
    assert_eq!(proxy.metric(REFUSED, &[]).await, Some(0.0));
}

#[tokio::test]
async fn a_call_that_waits_or_is_refused_takes_no_probe_slot() {
    let server = mcp::server();
    let settings = "max_concurrent: 1, timeouts: {queue: 300ms}, \
                    tools: {flaky: {breaker: {failure_threshold: 1, recovery_timeout: 100ms}}}";
    let proxy = Proxy::api(&server, settings).await;
    proxy.use_tool("flaky", "fail").await;
    let running = proxy.rpc("api", tool_call(1, "slow", "hang")).spawn();
    server.request(2).await;
    proxy.reaches("api/tool/flaky", "HALF_OPEN").await;
    let (one, two) = tokio::join!(proxy.use_tool("flaky", ""), proxy.use_tool("flaky", ""));
    assert_eq!([one.reason(), two.reason()], ["overloaded"; 2]);
    running.abort();
    eventually("the probe", async || proxy.use_tool("flaky", "").await.reason().is_empty()).await;
    assert_eq!(proxy.circuit("api/tool/flaky").await["times_opened"], 1);
}

#[tokio::test]
async fn an_open_circuit_refuses_without_queueing() {
    let server = mcp::server();
    let settings = format!("max_concurrent: 1, timeouts: {{queue: 1m}}, tools: {{flaky: {{{FRAGILE}}}}}");
    let proxy = Proxy::api(&server, &settings).await;
    proxy.use_tool("flaky", "fail").await;
    let _running = proxy.rpc("api", tool_call(1, "slow", "hang")).spawn();
    server.request(2).await;
    assert_eq!(proxy.use_tool("flaky", "").await.reason(), "circuit_open");
}

#[tokio::test]
async fn a_raised_limit_has_room_although_calls_are_waiting() {
    let upstream = Upstream::obedient();
    let config =
        |most| Config::api(&upstream, &format!("max_concurrent: {most}, timeouts: {{queue: 1m, request: 1m}}"));
    let proxy = Proxy::start(config(1)).await;
    // Bare sockets, since a caller who lost patience would free a seat.
    let hang = async || Socket::open(proxy.address, raw::request("GET /api/hang", &[])).await;
    let _running = hang().await;
    upstream.request(1).await;
    // One of the two is refused, which shows that the other is waiting.
    let _waiting = [hang().await, hang().await];
    proxy.metric_reaches(REFUSED, &[], 1.0).await;

    proxy.reload(config(3)).await;
    assert_eq!(proxy.get("/api").await.status, 200);
    upstream.request(3).await;
}

#[tokio::test]
async fn calls_in_flight_count_against_a_reloaded_limit() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "max_concurrent: 3").await;
    let _running = [(); 2].map(|()| proxy.get("/api/hang").spawn());
    upstream.request(2).await;
    for (settings, status) in
        [("max_concurrent: 2, max_queued: 0", 503), ("max_concurrent: 3", 200), (ONE, 503), ("", 200)]
    {
        proxy.reload(Config::api(&upstream, settings)).await;
        assert_eq!(proxy.get("/api").await.status, status, "{settings}");
    }
}
