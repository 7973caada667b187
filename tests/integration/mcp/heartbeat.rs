//! The `mcp` health check, against servers that the specification allows but the SDKs do not make.

use serde_json::json;

use crate::support::mcp::event;
use crate::support::{Proxy, Reply, Upstream, each};

#[tokio::test]
async fn an_unusual_server_that_works_is_healthy() {
    let servers: [fn(&str, Reply) -> Reply; 2] = [
        |_, answer| answer.stall(),
        |method, answer| if method == "server/discover" { Reply::status(500) } else { answer },
    ];
    each(servers, async |server| {
        let upstream = Upstream::new(move |request| {
            let call = request.json();
            let answer = Reply::sse()
                .send(": working\n\n")
                .send(event(json!({"jsonrpc": "2.0", "id": call["id"], "result": {}})));
            if call["id"].is_null() { Reply::status(202) } else { server(call["method"].as_str().unwrap(), answer) }
        });
        let proxy = Proxy::api(&upstream, "protocol: mcp, health_check: {interval: 1s}").await;
        proxy.metric_reaches("fuseline_health_checks_total", &[("result", "success")], 2.0).await;
    })
    .await;
}

#[tokio::test]
async fn a_server_that_is_unavailable_is_not_taken_for_an_older_one() {
    let upstream = Upstream::always(Reply::status(503));
    let proxy = Proxy::api(&upstream, "protocol: mcp, health_check: {interval: 1s}").await;
    proxy.metric_reaches("fuseline_health_checks_total", &[("result", "failure")], 1.0).await;
    assert!(upstream.requests().iter().all(|request| request.json()["method"] == "server/discover"));
}
