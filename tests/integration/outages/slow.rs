//! `slow_calls.longer_than: auto`. The slow calls outlast whatever was learned, so a busy machine changes nothing.

use std::time::Duration;

use crate::support::llm::Api::Chat;
use crate::support::mcp::{result, tool_call};
use crate::support::{Call, Proxy, Reply, TICK, Upstream, each, eventually_some};

const AUTO: &str = "breaker: {slow_calls: {longer_than: auto, above: 0.9, min_calls: 10}}";
const THRESHOLD: &str = "fuseline_slow_call_threshold_seconds";

/// Repeats `call` until the circuit with these labels has a threshold, and gives a time well above it.
async fn learn(proxy: &Proxy, call: &Call, labels: &[(&str, &str)]) -> Duration {
    let learned = eventually_some("a threshold", async || {
        for _ in 0..10 {
            assert_eq!(call.clone().await.status, 200);
        }
        proxy.metric(THRESHOLD, labels).await.filter(|seconds| *seconds > 0.0)
    });
    Duration::from_secs_f64(learned.await * 3.0)
}

#[tokio::test]
async fn a_tool_far_slower_than_its_usual_opens_with_no_timeout() {
    let upstream = Upstream::always(Reply::json(200, result(1)));
    let proxy = Proxy::api(&upstream, AUTO).await;
    let call = |tool| proxy.rpc("api", tool_call(1, tool, ""));
    let slow = learn(&proxy, &call("lookup"), &[("tool", "lookup")]).await;

    upstream.answer(Reply::json(200, result(1)).late(slow));
    // A tool that has always been this slow has no usual yet to be far from.
    each([["lookup"; 10], ["report"; 10]].concat(), async |tool| assert_eq!(call(tool).await.response(1), result(1)))
        .await;
    proxy.reaches("api/tool/lookup", "OPEN").await;
    assert_eq!([proxy.state("api/tool/report").await, proxy.state("api").await], ["CLOSED"; 2]);
    assert_eq!(proxy.metric("fuseline_tool_timeout_total", &[]).await, Some(0.0));
}

#[tokio::test]
async fn a_stream_is_judged_by_its_first_token_and_not_its_length() {
    let upstream = Upstream::always(Chat.healthy_stream());
    let proxy = Proxy::api(&upstream, AUTO).await;
    let call = Chat.call(&proxy, "api", "big", true);
    let slow = learn(&proxy, &call, &[("model", "big")]).await;

    upstream.answer(Chat.begin().repeat(&Chat.token(), slow + TICK).send(Chat.end()));
    for _ in 0..2 {
        // In turn up to the first token, so that they do not slow each other.
        let mut streams = Vec::new();
        for _ in 0..5 {
            streams.push(call.clone().open().await);
            streams.last_mut().unwrap().until("Hello").await;
        }
        each(streams, async |stream| drop(stream.finish().await)).await;
    }
    assert_eq!(proxy.state("api/model/big").await, "CLOSED");

    upstream.answer(Chat.begin().repeat(&Chat.ping(), slow + TICK).send(Chat.token()).send(Chat.end()));
    each(0..10, async |_| drop(call.clone().await)).await;
    proxy.reaches("api/model/big", "OPEN").await;
}
