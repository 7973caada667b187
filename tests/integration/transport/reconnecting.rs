//! A client's listening stream outlives a server's restart, as it does without the proxy.
//!
//! An `EventSource`, which the TypeScript SDKs use for the 2024 transport, tries again after a network error and
//! gives up for good at any status but 200. A 200 with an empty stream will not do either: on the later transport
//! the SDKs then forget their `Last-Event-ID`, or never stop trying. So the proxy must send no head at all.

use super::NO_BREAKER;
use crate::support::mcp::{event, progress};
use crate::support::{Call, Port, Proxy, Reply, Upstream, each, eventually_some};

const ENDPOINT: &str = "event: endpoint\ndata: /messages?session=1\n\n";

fn listen(proxy: &Proxy) -> Call {
    proxy.get("/api").header("accept", "text/event-stream")
}

async fn assert_no_head(call: Call) {
    if let Some(stream) = call.try_open().await {
        panic!("an EventSource would not try again after {:?}", stream.finish().await);
    }
}

/// Tries until the stream opens, as an `EventSource` does.
async fn assert_reconnects(proxy: &Proxy) {
    let mut stream = eventually_some("the stream to open", async || listen(proxy).try_open().await).await;
    assert_eq!(stream.so_far.status, 200, "an EventSource would not try again after {:?}", stream.so_far);
    stream.until("notifications/progress").await;
}

fn stream() -> Reply {
    Reply::sse().send(ENDPOINT).send(event(progress())).stall()
}

#[tokio::test]
async fn a_stream_to_a_server_that_is_away_fails_as_a_connection_does() {
    each(["protocol: mcp", "protocol: auto", "protocol: mcp, retry: {backoff: 1ms}"], async |settings| {
        let port = Port::reserve();
        let proxy = Proxy::api(format!("{port}/sse"), &format!("{NO_BREAKER}, {settings}")).await;
        assert_no_head(listen(&proxy)).await;
        assert_no_head(listen(&proxy).http2(true)).await;
        // The second TypeScript SDK on the 2024 transport, once it has agreed on a revision.
        assert_no_head(listen(&proxy).header("mcp-protocol-version", "2024-11-05")).await;

        let _upstream = Upstream::on(port, stream());
        assert_reconnects(&proxy).await;
    })
    .await;
}

#[tokio::test]
async fn a_stream_that_the_server_drops_unanswered_is_dropped_unanswered() {
    let upstream = Upstream::always(Reply::reset());
    let proxy = Proxy::api(&upstream, NO_BREAKER).await;
    assert_no_head(listen(&proxy)).await;
}

#[tokio::test]
async fn a_stream_reconnects_through_a_circuit_that_the_restart_opened() {
    let port = Port::reserve();
    let proxy = Proxy::api(format!("{port}/sse"), "protocol: mcp, breaker: {failure_threshold: 1}").await;
    proxy.use_tool("search", "").await;
    proxy.reaches("api", "OPEN").await;
    assert_no_head(listen(&proxy)).await;

    let _upstream = Upstream::on(port, stream());
    assert_reconnects(&proxy).await;
}

#[tokio::test]
async fn a_stream_that_fails_without_a_head_still_counts_against_the_upstream() {
    let port = Port::reserve();
    let proxy = Proxy::api(&port, "protocol: mcp").await;
    assert_no_head(listen(&proxy)).await;
    assert_eq!(proxy.verdict("api").await, "upstream: connect");
}

#[tokio::test]
async fn the_servers_own_status_reaches_a_stream() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, &format!("protocol: mcp, {NO_BREAKER}")).await;
    for status in [401, 404, 405, 502, 503] {
        upstream.answer(Reply::status(status));
        let answer = listen(&proxy).await;
        assert_eq!((answer.status, answer.reason()), (status, ""));
    }
}

#[tokio::test]
async fn a_request_that_is_no_stream_is_still_told_why_it_failed() {
    let port = Port::reserve();
    let proxy = Proxy::api(&port, "").await;
    let answer = proxy.get("/api").header("accept", "*/*").await;
    assert_eq!((answer.status, answer.reason()), (502, "unreachable"));
}
