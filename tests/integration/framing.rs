//! The corners of HTTP/1.1: upgrades, interim responses and the ways to delimit a body.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::support::raw::{self, Listener, Socket};
use crate::support::{Config, OVER_A_SECOND, Proxy, Reply, Upstream, noise};

const UPGRADE: [&str; 4] = [
    "Connection: Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==",
];

#[tokio::test]
async fn a_websocket_carries_bytes_both_ways_and_has_no_deadline() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "timeouts: {request: 1s, idle: 1s, max: 1s}").await;
    let mut caller = Socket::open(proxy.address, raw::request("GET /api/socket", &UPGRADE)).await;
    let mut server = upstream.accept().await;
    let request = server.head().await.to_lowercase();
    assert!(UPGRADE.iter().all(|header| request.contains(&header.to_lowercase())), "{request}");

    // The first frame shares a packet with the head, where a proxy can easily lose it.
    server.send("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nearly").await;
    let response = caller.head().await.to_lowercase();
    assert!(response.starts_with("http/1.1 101") && response.contains("upgrade: websocket"), "{response}");
    assert_eq!(caller.take(5).await, b"early");

    sleep(OVER_A_SECOND).await;
    let frame = noise(20_000);
    caller.send(&frame).await;
    assert!(server.take(frame.len()).await == frame);
    server.send(&frame).await;
    assert!(caller.take(frame.len()).await == frame);

    drop(caller);
    assert_eq!(server.rest().await, "");
}

#[tokio::test]
async fn a_declined_upgrade_is_an_ordinary_response() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "").await;
    assert_eq!(Socket::open(proxy.address, raw::request("GET /api/426", &UPGRADE)).await.status().await, 426);
}

#[tokio::test]
async fn a_caller_that_expects_100_continue_is_told_to_go_on() {
    let upstream = Upstream::echo();
    let proxy = Proxy::api(&upstream, "").await;
    for content_type in ["Content-Type: text/plain", "Content-Type: application/json"] {
        let head = raw::request("POST /api", &["Expect: 100-continue", "Content-Length: 2", content_type]);
        let mut caller = Socket::open(proxy.address, head).await;
        assert_eq!(caller.status().await, 100);
        caller.send("{}").await;
        assert_eq!(caller.status().await, 200);
        assert_eq!(caller.take(2).await, b"{}");
    }
}

#[tokio::test]
async fn an_interim_response_is_not_taken_for_the_answer() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let call = proxy.get("/api").spawn();
    let mut server = upstream.accept().await;
    server.head().await;
    server.send(format!("HTTP/1.1 103 Early Hints\r\nLink: </style.css>\r\n\r\n{}", raw::OK)).await;
    assert_eq!(call.await.unwrap().text(), "ok");
}

#[tokio::test]
async fn an_answer_that_comes_before_the_upload_ends_is_delivered() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let mut caller = Socket::open(proxy.address, raw::request("PUT /api", &["Content-Length: 999999"]) + "start").await;
    let mut server = upstream.accept().await;
    server.head().await;
    server.send("HTTP/1.1 413 Content Too Large\r\nContent-Length: 0\r\n\r\n").await;
    assert_eq!(caller.status().await, 413);
}

#[tokio::test]
async fn an_answer_is_delivered_while_the_upstream_reads_no_more_of_the_upload() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let request = raw::request("PUT /api", &["Content-Length: 999999999"]) + "start";
    let mut caller = Socket::open(proxy.address, request).await;
    let mut server = upstream.accept().await;
    server.head().await;

    // Fills every buffer on the way, so that the proxy is left in the middle of a write.
    let mebibyte = vec![b'x'; 1 << 20];
    while let Ok(accepted) = timeout(Duration::from_millis(300), caller.try_send(&mebibyte)).await {
        assert!(accepted);
    }
    server.send("HTTP/1.1 413 Content Too Large\r\nContent-Length: 0\r\n\r\n").await;
    assert_eq!(caller.status().await, 413);
}

#[tokio::test]
async fn a_body_that_ends_with_its_connection_is_whole() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let call = proxy.get("/api").spawn();
    let mut server = upstream.accept().await;
    server.head().await;
    server.send("HTTP/1.0 200 OK\r\n\r\nall of it").await;
    drop(server);
    let answer = call.await.unwrap();
    assert_eq!((&*answer.text(), answer.aborted), ("all of it", false));
    assert_eq!(proxy.verdict("api").await, "success");
}

#[tokio::test]
async fn an_http_1_0_caller_is_never_sent_chunks() {
    let upstream = Upstream::always(Reply::status(200).send("one ").send("two"));
    let proxy = Proxy::api(&upstream, "").await;
    let mut caller = Socket::open(proxy.address, "GET /api HTTP/1.0\r\nHost: localhost\r\n\r\n").await;
    assert_eq!(caller.status().await, 200);
    assert_eq!(caller.rest().await, "one two");
}

#[tokio::test]
async fn a_request_with_ambiguous_framing_is_refused() {
    let upstream = Upstream::echo();
    let proxy = Proxy::api(&upstream, "").await;
    let mut accepted = Vec::new();
    for headers in [
        &["Content-Length: 5", "Transfer-Encoding: chunked"][..],
        &["Content-Length: 5", "Content-Length: 4"],
        &["Content-Length: 5, 4"],
        &["Content-Length: -5"],
        &["Content-Length: five"],
        &["Content-Length: +5"],
        &["Content-Length: 18446744073709551621"],
        &["Transfer-Encoding: chunked, identity"],
        &["Transfer-Encoding : chunked"],
        &["Content-Length: 5", "Host: 127.0.0.1"],
    ] {
        let status = Socket::open(proxy.address, raw::request("POST /api", headers) + "0\r\n\r\n").await.status().await;
        if status != 400 {
            accepted.push((headers, status));
        }
    }
    assert!(accepted.is_empty() && upstream.requests().is_empty(), "{accepted:?}");
}

#[tokio::test]
async fn a_malformed_upload_is_not_completed_and_is_not_blamed_on_the_upstream() {
    let upstream = Upstream::echo();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1}").await;
    for method in ["POST /api", "PUT /api"] {
        let request = raw::request(method, &["Transfer-Encoding: chunked"]) + "2\r\n{}\r\nnot a size\r\n";
        let reply = Socket::open(proxy.address, request).await.rest().await;
        assert!(reply.is_empty() || reply.starts_with("HTTP/1.1 400"), "{reply}");
    }
    assert!(upstream.requests().is_empty());
    assert_eq!(proxy.get("/api").await.status, 200);
}

#[tokio::test]
async fn a_malformed_response_is_a_502() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    for response in ["not HTTP at all\r\n\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 3\r\n\r\nabc"]
    {
        let call = proxy.get("/api").spawn();
        let mut server = upstream.accept().await;
        server.head().await;
        server.send(response).await;
        assert_eq!(call.await.unwrap().status, 502, "{response}");
    }
}

#[tokio::test]
async fn what_follows_a_malformed_chunk_is_never_a_request() {
    let upstream = Upstream::echo();
    let proxy = Proxy::api(&upstream, "").await;
    // The proxy answers this one without reading its body.
    let mut caller = Socket::open(proxy.address, raw::request("POST /nosuch", &["Transfer-Encoding: chunked"])).await;
    assert_eq!(caller.status().await, 404);
    caller.send("zz\r\n").await;
    sleep(Duration::from_millis(100)).await;
    caller.try_send(raw::request("DELETE /api", &["Connection: close"])).await;
    assert!(!caller.rest().await.contains("HTTP/1.1") && upstream.requests().is_empty());
}

#[tokio::test]
async fn pipelined_requests_keep_their_own_bodies_at_any_size() {
    let upstream = Upstream::echo();
    let proxy = Proxy::api(&upstream, "").await;
    let bodies = [0, 1, 3900, 4096, 70_000, 2].map(|size| "x".repeat(size));
    let mut all = String::new();
    for body in &bodies {
        all += &(raw::request("PUT /api", &[&format!("Content-Length: {}", body.len())]) + body);
        all += &(raw::request("PUT /api", &["Transfer-Encoding: chunked"]) + "1\r\nc\r\n0\r\n\r\n");
    }
    Socket::open(proxy.address, all + &raw::request("GET /api", &["Connection: close"])).await.rest().await;
    let received: Vec<_> = upstream.requests().iter().map(|request| request.body.to_vec()).collect();
    let sent: Vec<_> = bodies.iter().flat_map(|body| [body.as_bytes(), b"c"]).chain([&b""[..]]).collect();
    assert!(received == sent, "{:?}", received.iter().map(Vec::len).collect::<Vec<_>>());
}

#[tokio::test]
async fn what_follows_a_refused_connect_with_chunks_is_never_a_request() {
    let upstream = Upstream::echo();
    let proxy = Proxy::start(Config::api(&upstream, "").with("unmatched: deny")).await;
    let connect = "CONNECT 127.0.0.1:9 HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n".to_owned();
    let mut caller = Socket::open(proxy.address, connect + &raw::request("GET /api", &["Connection: close"])).await;
    assert_eq!(caller.status().await, 403);
    assert!(!caller.rest().await.contains("HTTP/1.1") && upstream.requests().is_empty());
}

#[tokio::test]
async fn a_line_break_after_a_body_does_not_hide_the_callers_leaving() {
    let listener = Listener::bind();
    let proxy = Proxy::api(format!("http://{}", listener.address()), "timeouts: {request: 1h}").await;
    let caller = Socket::open(proxy.address, raw::request("POST /api", &["Content-Length: 2"]) + "{}\r\n").await;
    let mut server = listener.accept().await;
    server.head().await;
    drop(caller);
    assert_eq!(server.rest().await, "{}");
}
