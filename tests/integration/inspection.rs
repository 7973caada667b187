//! Past the limits on inspection a call is forwarded unread. It is never refused or damaged.

use serde_json::{Value, json};

use crate::support::llm::Api;
use crate::support::mcp::{event, result, tool_call};
use crate::support::{Call, Config, Gate, Proxy, Reply, Upstream, eventually};

const UNINSPECTED: &str = "fuseline_uninspected_total";

async fn limited(upstream: &Upstream) -> Proxy {
    Proxy::start(Config::api(upstream, "").with("limits: {max_inspected_body: 64KiB, max_buffered: 128KiB}")).await
}

fn padded(mut message: Value, member: &str, length: usize) -> String {
    message[member]["padding"] = json!("x".repeat(length));
    message.to_string()
}

#[tokio::test]
async fn a_request_past_the_limit_goes_unchanged_under_the_circuit_of_the_upstream() {
    let upstream = Upstream::always(Reply::status(500));
    let proxy = limited(&upstream).await;
    assert_eq!(proxy.metric(UNINSPECTED, &[]).await, Some(0.0));
    let body = padded(tool_call(1, "search", ""), "params", 200_000);
    let chunked = proxy.call("POST", "/api").header("content-type", "application/json");
    for call in [proxy.rpc("api", &body), body.as_bytes().chunks(5000).fold(chunked, Call::chunk)] {
        proxy.counted(call).await;
        assert!(upstream.last().body == body);
    }
    assert_eq!(proxy.circuit_names().await, ["api"]);
    assert_eq!(proxy.circuit("api").await["failure_count"], 2);
    assert_eq!(proxy.metric(UNINSPECTED, &[]).await, Some(2.0));
}

#[tokio::test]
async fn a_response_or_event_past_the_limit_arrives_unchanged_and_is_no_failure() {
    let upstream = Upstream::obedient();
    let proxy = limited(&upstream).await;
    let (tool, model) = (proxy.rpc("api", tool_call(1, "search", "")), Api::Chat.call(&proxy, "api", "small", true));
    let response = padded(result(1), "result", 300_000);
    let token = Api::Chat.token().replace("Hello", &"x".repeat(300_000));
    let rows = [
        (&tool, Reply::json(200, &response)),
        (&tool, Reply::stream("application/json").send(&*response)),
        (&tool, Reply::sse().send(event(&response))),
        (&model, Api::Chat.begin().send(token).send(Api::Chat.end())),
    ];
    for (row, (call, reply)) in rows.into_iter().enumerate() {
        upstream.answer(reply.clone());
        let answer = proxy.counted(call.clone()).await;
        assert!(answer.body == reply.bytes() && !answer.aborted, "row {row}: got {} bytes", answer.body.len());
        assert_eq!(proxy.metric(UNINSPECTED, &[]).await, Some(row as f64 + 1.0), "row {row}");
    }
    assert_eq!(proxy.metric("fuseline_circuit_breaker_failures_total", &[]).await, Some(0.0));
}

#[tokio::test]
async fn the_limit_is_on_one_event_and_not_on_the_stream() {
    let tokens = Api::Chat.token().repeat(5000);
    let upstream = Upstream::always(Api::Chat.begin().send(tokens));
    let proxy = limited(&upstream).await;
    Api::Chat.assert_ends_in_error(&proxy.counted(Api::Chat.call(&proxy, "api", "small", true)).await);
    assert_eq!(proxy.metric(UNINSPECTED, &[]).await.unwrap_or_default(), 0.0);
}

#[tokio::test]
async fn calls_that_together_exceed_the_buffer_all_succeed_and_give_it_back() {
    let upstream = Upstream::always(Reply::json(200, result(1)));
    let proxy = limited(&upstream).await;
    let body = padded(tool_call(1, "search", ""), "params", 50_000);
    let ((start, end), rest) = (body.split_at(body.len() - 10), Gate::default());
    let upload = proxy.call("POST", "/api").header("content-type", "application/json");
    let upload = upload.chunk(start).wait(&rest).chunk(end);
    let calls: Vec<_> = (0..6).map(|_| upload.clone().spawn()).collect();
    eventually("an upload to be forwarded unread", async || upstream.connections() > 0).await;
    rest.open();
    for call in calls {
        assert_eq!(call.await.unwrap().response(1), result(1));
    }
    assert!(upstream.requests().iter().all(|request| request.body == body));

    proxy.metric_reaches("fuseline_requests_total", &[], 6.0).await;
    let uninspected = proxy.metric(UNINSPECTED, &[]).await;
    assert!(uninspected > Some(0.0));
    for _ in 0..6 {
        proxy.counted(proxy.rpc("api", &body)).await;
    }
    assert_eq!(proxy.metric(UNINSPECTED, &[]).await, uninspected);
}
