//! A call whose stream the server has closed on purpose waits for its client to resume it. The client may never
//! do so, and meanwhile the call must not keep others out.

use crate::support::mcp::{event, result, tool_call};
use crate::support::{Proxy, Reply, Upstream, each, eventually};

const ONE: &str = "max_concurrent: 1, max_queued: 0";

/// Closes the stream of call 1, and answers that call when it is resumed. Call 2 succeeds, and call 3 hangs.
fn server() -> Upstream {
    Upstream::new(|request| match request.json()["id"].as_u64() {
        Some(1) => Reply::sse().send("id: event-1\nretry: 100\ndata: \n\n"),
        Some(2) => Reply::json(200, result(2)),
        Some(_) => Reply::hang(),
        None if request.method == "GET" => Reply::sse().send(event(result(1))),
        None => Reply::status(202),
    })
}

async fn with_a_parked_call(upstream: &Upstream, settings: &str) -> Proxy {
    let proxy = Proxy::api(upstream, settings).await;
    assert!(proxy.rpc_in_session("api", tool_call(1, "search", "")).await.messages().is_empty());
    proxy
}

#[tokio::test]
async fn a_parked_call_holds_no_seat() {
    each([ONE.to_owned(), format!("tools: {{search: {{{ONE}}}}}")], async |limit| {
        let upstream = server();
        let proxy = with_a_parked_call(&upstream, &format!("{limit}, timeouts: {{request: 5m}}")).await;
        let answer = proxy.rpc_in_session("api", tool_call(2, "search", "")).await;
        assert_eq!(answer.error_code(2), None, "{answer:?}");
    })
    .await;
}

#[tokio::test]
async fn a_parked_call_holds_no_seat_past_its_deadline() {
    let upstream = server();
    let proxy = with_a_parked_call(&upstream, &format!("{ONE}, timeouts: {{request: 1s}}")).await;
    let call = async || proxy.rpc_in_session("api", tool_call(2, "search", "")).await;
    eventually("the seat to be free", async || call().await.reason().is_empty()).await;
}

#[tokio::test]
async fn a_parked_call_is_resumed_although_its_seat_has_been_taken() {
    let upstream = server();
    let proxy = with_a_parked_call(&upstream, &format!("{ONE}, timeouts: {{request: 5m}}")).await;
    let _running = proxy.rpc_in_session("api", tool_call(3, "search", "")).spawn();
    upstream.request(2).await;

    let resumed = proxy.get("/api").header("mcp-session-id", "session-1").header("last-event-id", "event-1").await;
    assert_eq!(resumed.messages(), [result(1)]);
    assert_eq!(proxy.rpc_in_session("api", tool_call(2, "search", "")).await.reason(), "overloaded");
}
