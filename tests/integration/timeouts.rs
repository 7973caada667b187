//! Deadlines on plain HTTP calls. None of them can be put off by a trickle of bytes.

use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::support::raw::{self, Listener, Socket};
use crate::support::{Config, Feed, OVER_A_SECOND, Port, Proxy, Reply, TICK, Upstream, assert_verdicts};

#[tokio::test]
async fn request_bounds_the_wait_for_the_response_head() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "timeouts: {request: 500ms}").await;
    let started = Instant::now();
    let answer = proxy.get("/api/hang").await;
    assert!((500..5000).contains(&started.elapsed().as_millis()), "{:?}", started.elapsed());

    assert_eq!((answer.status, answer.reason(), answer.header("x-fuseline-circuit")), (504, "timeout", "api"));
    let body = answer.json();
    assert_eq!(body["error"], "timeout");
    assert_eq!(body["server_name"], "api");
    assert_eq!(body["timeout_ms"], 500);
    assert!(body["message"].is_string());
    assert_eq!(proxy.verdict("api").await, "upstream: timeout");
    upstream.request(1).await.ended().await;

    let line = proxy.logged("call timed out").await;
    assert!(line["circuit"] == "api" && line["timeout_ms"] == 500, "{line}");
}

#[tokio::test]
async fn a_head_that_trickles_still_times_out() {
    for (start, drip) in [("HTTP/1.1 200 OK\r\nX-Slow: ", "z"), ("", "HTTP/1.1 102 Processing\r\n\r\n")] {
        let upstream = Listener::bind();
        let proxy = Proxy::api(&upstream, "timeouts: {request: 300ms}").await;
        let trickle = async {
            let mut server = upstream.accept().await;
            server.try_send(start).await;
            loop {
                server.try_send(drip).await;
                sleep(TICK).await;
            }
        };
        tokio::select! {
            answer = proxy.get("/api").into_future() => assert_eq!(answer.status, 504, "{drip}"),
            () = trickle => {}
        }
    }
}

#[tokio::test]
async fn an_upstream_that_never_reads_the_body_times_out() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "timeouts: {request: 300ms}").await;
    let head = raw::request("PUT /api", &[&format!("Content-Length: {}", 1 << 30)]);
    let mut caller = Socket::open(proxy.address, head).await;
    let chunk = vec![b'x'; 1 << 20];
    let upload = async {
        while caller.try_send(&chunk).await {}
        std::future::pending().await
    };
    let verdict = tokio::select! {
        verdict = proxy.verdict("api") => verdict,
        verdict = upload => verdict,
    };
    assert_eq!(verdict, "upstream: timeout");
}

#[tokio::test]
async fn connect_bounds_both_the_connection_and_the_handshake() {
    // A listener that never accepts drops new connections silently once its backlog is full.
    let full = Port::reserve().listen(1);
    let address = full.local_addr().unwrap();
    let mut queued = Vec::new();
    while let Ok(connection) = timeout(Duration::from_millis(200), TcpStream::connect(address)).await {
        queued.push(connection.unwrap());
    }
    let mute = Listener::bind();
    let config = Config::default()
        .with("defaults: {timeouts: {connect: 200ms}}")
        .upstream("full", format!("http://{address}"), "")
        .upstream("mute", format!("https://{}", mute.address()), "");
    let proxy = Proxy::start(config).await;
    for name in ["full", "mute"] {
        let answer = proxy.get(&format!("/{name}")).await;
        assert_eq!((answer.status, answer.reason()), (502, "unreachable"), "{name}");
        assert!(["upstream: connect", "upstream: tls"].contains(&&*proxy.verdict(name).await), "{name}");
    }
}

#[tokio::test]
async fn idle_guards_the_body_and_only_max_cuts_one_that_keeps_coming() {
    let get = |proxy: &Proxy, upstream: &str| proxy.get(&format!("/{upstream}"));
    let body = || Reply::stream("text/plain").send("start");
    let stalled = || [("stalled", body().stall(), "upstream: timeout")];
    let (by_idle, by_request, by_max, _) = tokio::join!(
        assert_verdicts("timeouts: {idle: 300ms}", get, stalled()),
        assert_verdicts("timeouts: {request: 1s}", get, stalled()),
        assert_verdicts("timeouts: {max: 1s}", get, [("endless", body().trickle("."), "upstream: timeout")]),
        assert_verdicts("timeouts: {request: 1s}", get, [("long", body().repeat(".", OVER_A_SECOND), "success")]),
    );
    for answer in [by_idle, by_request, by_max].iter().flatten() {
        assert!(answer.aborted, "{answer:?}");
    }
}

#[tokio::test]
async fn any_get_answered_with_an_event_stream_has_no_deadline() {
    let feed = Feed::default();
    let upstream = Upstream::always(Reply::sse().feed(&feed));
    let proxy = Proxy::api(&upstream, "timeouts: {request: 1s, idle: 1s, max: 1s}").await;
    let mut stream = proxy.get("/api/events").open().await;
    sleep(OVER_A_SECOND).await;
    feed.send("data: still here\n\n");
    stream.until("still here").await;
}

#[tokio::test]
async fn a_caller_who_hangs_up_after_half_of_the_timeout_counts_as_a_timeout() {
    let upstream = Upstream::obedient();
    let config =
        Config::default().upstream("late", &upstream, "timeouts: {request: 2s}").upstream("early", &upstream, "");
    let proxy = Proxy::start(config).await;
    let calls = [proxy.get("/late/hang").spawn(), proxy.get("/early/hang").spawn()];
    upstream.request(2).await;
    sleep(Duration::from_millis(1100)).await;
    calls.iter().for_each(|call| call.abort());
    assert_eq!(proxy.verdict("late").await, "upstream: timeout");
    assert_eq!(proxy.verdict("early").await, "neutral");
}
