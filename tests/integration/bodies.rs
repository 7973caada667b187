//! Bodies, streams and trailers, over every pairing of HTTP/1.1 and HTTP/2.

use std::time::Duration;

use http::Version;
use tokio::time::timeout;

use crate::support::raw::{self, Listener, Socket};
use crate::support::{Call, Config, Feed, Gate, Proxy, Reply, Upstream, eventually, noise};

/// Whether the caller speaks HTTP/2, and the upstream that it calls.
const PAIRINGS: [(bool, &str); 4] = [(false, "http1"), (false, "http2"), (true, "http1"), (true, "http2")];

async fn proxy_to(upstream: &Upstream) -> Proxy {
    let config = Config::default().upstream("http1", upstream, "").upstream("http2", upstream, "http_version: http2");
    Proxy::start(config).await
}

fn call(proxy: &Proxy, method: &str, (http2, upstream): (bool, &str)) -> Call {
    proxy.call(method, &format!("/{upstream}/path?query")).http2(http2)
}

#[tokio::test]
async fn each_side_speaks_its_own_version() {
    let upstream = Upstream::echo();
    let proxy = proxy_to(&upstream).await;
    let version = |http2| if http2 { Version::HTTP_2 } else { Version::HTTP_11 };
    for pairing in PAIRINGS {
        let answer = call(&proxy, "POST", pairing).body("hello").await;
        assert_eq!((answer.version, &*answer.text()), (version(pairing.0), "hello"), "{pairing:?}");
        let request = upstream.last();
        assert_eq!((request.version, &*request.target), (version(pairing.1 == "http2"), "/path?query"));
        assert_eq!(request.host, upstream.address.to_string(), "{pairing:?}");
    }
}

#[tokio::test]
async fn big_bodies_arrive_unchanged_in_both_directions() {
    let upstream = Upstream::echo();
    let proxy = proxy_to(&upstream).await;
    let body = noise(20 << 20);
    for pairing in PAIRINGS {
        let answer = call(&proxy, "PUT", pairing).body(body.clone()).await;
        assert!(answer.body == body && !answer.aborted, "{pairing:?}: got {} bytes", answer.body.len());
    }
}

#[tokio::test]
async fn bodies_of_unannounced_length_arrive_unchanged() {
    let upstream = Upstream::new(|request| request.body.chunks(7001).fold(Reply::status(200), Reply::send));
    let proxy = proxy_to(&upstream).await;
    let body = noise(300_000);
    for pairing in PAIRINGS {
        let answer = body.chunks(9973).fold(call(&proxy, "POST", pairing), Call::chunk).await;
        assert!(answer.body == body && !answer.aborted, "{pairing:?}: got {} bytes", answer.body.len());
    }
}

#[tokio::test]
async fn each_chunk_is_passed_on_before_the_next_is_written() {
    let upstream = Upstream::obedient();
    let proxy = proxy_to(&upstream).await;
    for pairing in PAIRINGS {
        let feed = Feed::default();
        upstream.answer(Reply::stream("text/plain").feed(&feed));
        let mut stream = call(&proxy, "GET", pairing).open().await;
        for chunk in ["one", "two", "three"] {
            feed.send(chunk);
            stream.until(chunk).await;
        }
    }
}

#[tokio::test]
async fn an_upload_is_passed_on_before_it_is_complete() {
    let upstream = Upstream::echo();
    let proxy = Proxy::api(&upstream, "").await;
    let rest = Gate::default();
    let call = proxy.call("PUT", "/api").chunk("first ").wait(&rest).chunk("second").spawn();
    eventually("the upload to begin upstream", async || upstream.connections() == 1).await;
    rest.open();
    assert_eq!(call.await.unwrap().text(), "first second");
}

#[tokio::test]
async fn a_caller_that_does_not_read_holds_the_upstream_back() {
    const MEBIBYTES: usize = 256;
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let _caller = Socket::open(proxy.address, raw::request("GET /api", &[])).await;
    let mut server = upstream.accept().await;
    server.head().await;
    server.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", MEBIBYTES << 20)).await;

    let mebibyte = vec![b'x'; 1 << 20];
    let mut sent = 0;
    while let Ok(accepted) = timeout(Duration::from_millis(300), server.try_send(&mebibyte)).await {
        sent += 1;
        assert!(accepted && sent < MEBIBYTES / 2, "the proxy took {sent} MiB that nobody read");
    }
}

#[tokio::test]
async fn a_caller_hanging_up_ends_the_upstream_request() {
    let upstream = Upstream::obedient();
    let proxy = proxy_to(&upstream).await;
    for pairing in PAIRINGS {
        upstream.answer(Reply::hang());
        let next = upstream.requests().len() + 1;
        let waiting = call(&proxy, "POST", pairing).body("work").spawn();
        let request = upstream.request(next).await;
        waiting.abort();
        request.ended().await;

        upstream.answer(Reply::stream("text/plain").send("begun").stall());
        call(&proxy, "GET", pairing).open().await.until("begun").await;
        upstream.last().ended().await;
    }
    proxy.metric_reaches("fuseline_requests_total", &[], 8.0).await;
    assert_eq!(proxy.metric("fuseline_requests_total", &[("outcome", "failure")]).await.unwrap_or_default(), 0.0);
}

#[tokio::test]
async fn a_cut_body_never_looks_complete() {
    let upstream = Upstream::obedient();
    let proxy = proxy_to(&upstream).await;
    for pairing in PAIRINGS {
        let cut = Gate::default();
        upstream.answer(Reply::stream("text/plain").send("half").wait(&cut).cut());
        let mut stream = call(&proxy, "GET", pairing).open().await;
        stream.until("half").await;
        cut.open();
        assert!(stream.finish().await.aborted, "{pairing:?}");
    }
}

#[tokio::test]
async fn trailers_pass_in_both_directions() {
    let upstream = Upstream::always(Reply::status(200).send("pong").trailer("x-status", "done"));
    let proxy = proxy_to(&upstream).await;
    let mut seen = Vec::new();
    for pairing in PAIRINGS {
        let call = call(&proxy, "POST", pairing).header("te", "trailers");
        let answer = call.chunk("ping").trailer("x-checksum", "abc").await;
        assert_eq!(answer.text(), "pong", "{pairing:?}");
        seen.push((pairing, upstream.last().trailers.remove("x-checksum"), answer.trailers.get("x-status").cloned()));
    }
    assert_eq!(seen, PAIRINGS.map(|pairing| (pairing, "abc".parse().ok(), "done".parse().ok())));
}
