//! Routes of a plain HTTP upstream, named as tools.

use crate::support::{Proxy, Upstream};

const TOOLS: &str = "protocol: http, breaker: {early_probes: false}, tools: {\
    refund: {match: 'POST /orders/*/refund/*', breaker: {failure_threshold: 2}}, \
    report: {match: 'GET /reports/hang', timeouts: {request: 200ms}}}";

#[tokio::test]
async fn a_matched_route_has_a_circuit_of_its_own() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, TOOLS).await;
    for order in [1, 2] {
        assert_eq!(proxy.counted(proxy.post(&format!("/api/orders/{order}/refund/500"), "")).await.status, 500);
    }
    let answer = proxy.post("/api/orders/3/refund/200?notify=1", "").await;
    assert_eq!((answer.status, answer.header("x-fuseline-circuit")), (503, "api/tool/refund"));
    assert_eq!(answer.json()["error"], "circuit_breaker_open");
    assert_eq!(proxy.circuit("api").await["failure_count"], 0);

    for (method, target) in
        [("GET", "/api/orders/3/refund/200"), ("POST", "/api/orders/3/200"), ("POST", "/api/v2/orders/3/refund/200")]
    {
        assert_eq!(proxy.call(method, target).await.status, 200, "{method} {target}");
    }
}

#[tokio::test]
async fn a_matched_route_has_a_timeout_of_its_own() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, TOOLS).await;
    let answer = proxy.get("/api/reports/hang").await;
    assert_eq!((answer.status, answer.header("x-fuseline-circuit")), (504, "api/tool/report"));
    assert_eq!(answer.json()["timeout_ms"], 200);
    assert_eq!(proxy.verdict("api").await, "tool: timeout");
}

#[tokio::test]
async fn a_503_from_a_route_is_still_the_upstreams_failure() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, TOOLS).await;
    proxy.post("/api/orders/1/refund/503", "").await;
    assert_eq!(proxy.verdict("api").await, "upstream: status");
}
