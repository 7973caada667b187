//! The 2024 HTTP+SSE transport, where a POST gets a 202 and its response arrives on a separate GET stream.

use serde_json::Value;

use super::{CIRCUIT_OPEN, INTERNAL_ERROR, TIMEOUT};
use crate::support::mcp::{error, event, result, tool_call};
use crate::support::{Feed, OVER_A_SECOND, Proxy, Reply, Stream, Upstream, eventually_some};

const MESSAGES: &str = "/messages/?session_id=abc";

struct Session {
    upstream: Upstream,
    proxy: Proxy,
    feed: Feed,
    stream: Stream,
    endpoint: String,
}

impl Session {
    /// The usual layout, with the endpoint outside the upstream's `url`.
    async fn usual(settings: &str) -> Self {
        Self::open("/sse", "/api", |_| MESSAGES.to_owned(), settings).await
    }

    async fn open(url_path: &str, target: &str, announce: fn(&Upstream) -> String, settings: &str) -> Self {
        let feed = Feed::default();
        let upstream = Upstream::always(Reply::sse().feed(&feed));
        let proxy = Proxy::api(format!("{upstream}{url_path}"), settings).await;
        feed.send(format!("event: endpoint\r\ndata: {}\r\n\r\n: announced\r\n\r\n", announce(&upstream)));
        let mut stream = proxy.get(target).header("accept", "text/event-stream").open().await;
        stream.until("announced").await;
        upstream.answer(Reply::status(202).body("Accepted"));

        let origin = format!("http://{}", proxy.address);
        let announced = stream.so_far.events().remove(0);
        assert_eq!(announced.name, "endpoint");
        let endpoint = url::Url::parse(&format!("{origin}{target}")).unwrap().join(&announced.data).unwrap();
        let endpoint = endpoint.as_str().strip_prefix(&origin).expect("the endpoint bypasses the proxy").to_owned();
        Self { upstream, proxy, feed, stream, endpoint }
    }

    async fn post(&self, message: Value) {
        assert_eq!(self.proxy.post_json(&self.endpoint, message).await.status, 202);
    }

    /// Waits for the response to `id` on the stream, and returns its error code.
    async fn outcome(&mut self, id: &str) -> Option<i64> {
        while !self.stream.so_far.messages().iter().any(|message| message["id"] == id) {
            self.stream.more().await;
        }
        self.stream.so_far.error_code(id)
    }
}

#[tokio::test]
async fn the_endpoint_leads_back_through_the_proxy() {
    let forms: [fn(&Upstream) -> String; 3] =
        [|_| MESSAGES.to_owned(), |_| MESSAGES[1..].to_owned(), |upstream| format!("{upstream}{MESSAGES}")];
    for (url_path, target) in [("", "/api/sse"), ("/sse", "/api")] {
        for announce in forms {
            let mut session = Session::open(url_path, target, announce, "").await;
            session.post(tool_call("first", "search", "")).await;
            assert_eq!(session.upstream.last().target, MESSAGES, "through {}", session.endpoint);
            session.feed.send(event(result("first")));
            assert_eq!(session.outcome("first").await, None);
        }
    }
}

#[tokio::test]
async fn the_verdict_comes_from_the_stream_and_so_does_a_refusal() {
    let mut session = Session::usual("breaker: {failure_threshold: 2}").await;
    for id in ["first", "second"] {
        session.post(tool_call(id, "search", "")).await;
        session.feed.send(event(error(id, -32603)));
        assert_eq!(session.outcome(id).await, INTERNAL_ERROR);
    }
    session.proxy.reaches("api/tool/search", "OPEN").await;

    session.post(tool_call("refused", "search", "")).await;
    assert_eq!(session.outcome("refused").await, CIRCUIT_OPEN);
    assert_eq!(session.upstream.last().json()["id"], "second");

    session.post(tool_call("other", "fetch", "")).await;
    session.feed.send(event(result("other")));
    assert_eq!(session.outcome("other").await, None);
}

#[tokio::test]
async fn a_timeout_is_reported_on_the_stream_and_cancelled_upstream() {
    let mut session = Session::usual("tools: {slow: {timeouts: {request: 500ms}}}").await;
    session.post(tool_call("late", "slow", "")).await;
    assert_eq!(session.outcome("late").await, TIMEOUT);
    let cancellation = eventually_some("the cancellation", async || {
        session.upstream.requests().into_iter().find(|request| request.json()["method"] == "notifications/cancelled")
    })
    .await;
    assert_eq!(cancellation.target, MESSAGES);
    assert_eq!(cancellation.json()["params"]["requestId"], "late");

    session.post(tool_call("next", "fast", "")).await;
    session.feed.send(event(result("next")));
    assert_eq!(session.outcome("next").await, None);
    assert_eq!(session.proxy.circuit("api/tool/slow").await["last_failure_reason"], "timeout");
}

#[tokio::test]
async fn a_post_that_the_upstream_fails_is_reported_on_the_stream() {
    let mut session = Session::usual("").await;
    session.upstream.answer(Reply::status(500));
    session.post(tool_call("failed", "search", "")).await;
    assert_eq!(session.outcome("failed").await, INTERNAL_ERROR);
}

#[tokio::test]
async fn a_cut_stream_answers_every_call_that_was_waiting_on_it() {
    let mut session = Session::usual("").await;
    session.post(tool_call("first", "search", "")).await;
    session.post(tool_call("second", "fetch", "")).await;
    session.feed.send("event: message\ndata: {\"half");
    session.feed.cut();
    assert_eq!([session.outcome("first").await, session.outcome("second").await], [INTERNAL_ERROR; 2]);
}

#[tokio::test]
async fn a_result_too_large_to_read_answers_only_its_own_call() {
    let large = "x".repeat(17 << 20);
    let session = Session::usual("tools: {hung: {timeouts: {request: 3s}}}").await;
    session.post(tool_call("waiting", "hung", "")).await;
    session.post(tool_call("large", "export", "")).await;
    session
        .feed
        .send(event(format!(r#"{{"result":{{"id":"waiting","text":"{large}"}},"jsonrpc":"2.0","id":"large"}}"#)));
    let read = tokio::spawn(async move { session.stream.finish().await });
    session.proxy.metric_reaches("fuseline_tool_timeout_total", &[("tool", "hung")], 1.0).await;
    assert_eq!(session.proxy.circuit("api/tool/export").await["success_count"], 1);
    read.abort();
}

#[tokio::test]
async fn a_response_that_comes_after_its_timeout_is_dropped() {
    let mut session = Session::usual("tools: {slow: {timeouts: {request: 200ms}}}").await;
    session.post(tool_call("late", "slow", "")).await;
    assert_eq!(session.outcome("late").await, TIMEOUT);
    session.post(tool_call("next", "fast", "")).await;
    session.feed.send(event(result("late")) + &event(result("next")));
    assert_eq!(session.outcome("next").await, None);
    assert_eq!(session.stream.so_far.messages().iter().filter(|message| message["id"] == "late").count(), 1);
}

#[tokio::test]
async fn a_post_that_is_answered_late_has_its_tools_timeout() {
    let session = Session::usual("timeouts: {request: 300ms}, tools: {slow: {timeouts: {request: 1m}}}").await;
    session.upstream.answer(Reply::status(202).body("Accepted").late(OVER_A_SECOND));
    assert_eq!(session.proxy.post_json(&session.endpoint, tool_call(1, "slow", "")).await.text(), "Accepted");
}

#[tokio::test]
async fn streams_that_the_server_gives_one_endpoint_keep_their_own_calls() {
    let mut first = Session::usual("timeouts: {request: 300ms}").await;
    first.upstream.answer(Reply::sse().send(format!("event: endpoint\ndata: {MESSAGES}\n\n: announced\n\n")).stall());
    let mut second = first.proxy.get("/api").header("accept", "text/event-stream").open().await;
    second.until("announced").await;
    first.upstream.answer(Reply::status(202));

    first.post(tool_call("of-first", "search", "")).await;
    first.proxy.post_json(&second.so_far.events()[0].data, tool_call("of-second", "search", "")).await;
    assert_eq!(first.outcome("of-first").await, TIMEOUT);
    second.until("of-second").await;
    assert!(!second.so_far.text().contains("of-first"));
    assert!(first.upstream.requests().iter().skip(2).all(|request| request.target == MESSAGES));
}
