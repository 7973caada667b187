//! Connections to upstreams are reused, but never at the cost of a call.

use std::fmt::Display;
use std::time::Duration;

use tokio::time::sleep;

use crate::support::raw::{self, Listener, Socket};
use crate::support::{Config, Gate, Launch, Proxy, Reply, Upstream};

/// Each worker may have a pool of its own, so one worker makes reuse certain.
async fn proxy_to(url: impl Display, settings: &str) -> Proxy {
    Launch::new(Config::api(url, settings)).flags(&["--workers", "1"]).start().await
}

/// Leaves one connection in the pool, and returns the upstream's end of it.
async fn pooled(proxy: &Proxy, upstream: &Listener) -> Socket {
    let serve = async {
        let mut server = upstream.accept().await;
        server.head().await;
        server.send(raw::OK).await;
        server
    };
    tokio::join!(proxy.counted(proxy.get("/api")), serve).1
}

#[tokio::test]
async fn calls_in_turn_share_one_connection() {
    for settings in ["", "http_version: http2"] {
        let upstream = Upstream::obedient();
        let proxy = proxy_to(&upstream, settings).await;
        proxy.draw("api", &[200, 404, 204, 200, 200]).await;
        assert_eq!(upstream.connections(), 1, "{settings}");
    }
}

/// The longer a connection has been idle, the likelier its server is to close it under a request.
#[tokio::test]
async fn the_connection_that_was_used_last_is_used_next() {
    let upstream = Listener::bind();
    let proxy = proxy_to(&upstream, "").await;
    let mut in_flight = Vec::new();
    for _ in 0..2 {
        let call = proxy.get("/api").spawn();
        let mut server = upstream.accept().await;
        server.head().await;
        in_flight.push((call, server));
    }
    let mut servers = Vec::new();
    for (call, mut server) in in_flight {
        server.send(raw::OK).await;
        call.await.unwrap();
        servers.push(server);
    }

    let call = proxy.get("/api").spawn();
    servers[1].head().await;
    servers[1].send(raw::OK).await;
    assert_eq!(call.await.unwrap().status, 200);
}

#[tokio::test]
async fn concurrent_calls_share_an_http2_connection() {
    let upstream = Upstream::obedient();
    let proxy = proxy_to(&upstream, "http_version: http2").await;
    proxy.draw("api", &[200]).await;
    let gate = Gate::default();
    upstream.answer(Reply::text("ok").after(&gate));
    let calls: Vec<_> = (0..8).map(|_| proxy.get("/api").spawn()).collect();
    upstream.request(9).await;
    gate.open();
    for call in calls {
        assert_eq!(call.await.unwrap().text(), "ok");
    }
    assert_eq!(upstream.connections(), 1);
}

#[tokio::test]
async fn a_connection_that_closed_while_idle_is_not_used() {
    let upstream = Listener::bind();
    let proxy = proxy_to(&upstream, "").await;
    drop(pooled(&proxy, &upstream).await);

    let call = proxy.post("/api", "once").spawn();
    let mut server = upstream.accept().await;
    server.head().await;
    assert_eq!(server.take(4).await, b"once");
    server.send(raw::OK).await;
    assert_eq!(call.await.unwrap().text(), "ok");
}

#[tokio::test]
async fn a_pooled_connection_that_turns_out_closed_is_neutral_and_a_post_is_not_repeated() {
    let upstream = Listener::bind();
    let proxy = proxy_to(&upstream, "breaker: {failure_threshold: 1}").await;
    let mut server = pooled(&proxy, &upstream).await;

    let close_on_request = async move {
        server.head().await;
        server.take(4).await;
    };
    // A repeat would wait for ever, since nothing accepts a second connection.
    let (answer, ()) = tokio::join!(proxy.counted(proxy.post("/api", "once")), close_on_request);
    assert_eq!(answer.status, 502);
    assert_eq!(proxy.circuit("api").await["failure_count"], 0);
}

#[tokio::test]
async fn a_connection_is_not_reused_once_a_server_may_be_closing_it() {
    const SHORTEST_COMMON_KEEP_ALIVE: Duration = Duration::from_secs(5);
    let upstream = Upstream::obedient();
    let proxy = proxy_to(&upstream, "").await;
    proxy.draw("api", &[200]).await;
    sleep(SHORTEST_COMMON_KEEP_ALIVE - Duration::from_millis(100)).await;
    proxy.draw("api", &[200]).await;
    assert_eq!(upstream.connections(), 2);
}

#[tokio::test]
async fn a_late_answer_never_reaches_the_next_caller() {
    let upstream = Listener::bind();
    let proxy = proxy_to(&upstream, "tools: {slow: {match: GET /slow, timeouts: {request: 200ms}}}").await;
    let mut first = pooled(&proxy, &upstream).await;
    assert_eq!(proxy.get("/api/slow").await.status, 504);

    let call = proxy.get("/api").spawn();
    let mut second = upstream.accept().await;
    first.try_send("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nlate").await;
    second.head().await;
    second.send(raw::OK).await;
    assert_eq!(call.await.unwrap().text(), "ok");
}
