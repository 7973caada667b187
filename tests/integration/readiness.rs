//! When the pod is taken out of service.

use crate::support::{Config, Proxy, Upstream, eventually, mcp};

const FRAGILE: &str = "defaults: {breaker: {failure_threshold: 1}}";

#[tokio::test]
async fn a_critical_upstream_that_is_down_makes_the_pod_unready_but_not_dead() {
    let upstream = Upstream::obedient();
    let config = Config::default()
        .upstream("vital", &upstream, "critical: true")
        .upstream("optional", &upstream, "")
        .upstream("spare", &upstream, "");
    let proxy = Proxy::start(config.with(FRAGILE)).await;
    proxy.draw("optional", &[500]).await;
    assert!(proxy.is_ready().await);

    proxy.draw("vital", &[500]).await;
    assert!(!proxy.is_ready().await);
    assert!(proxy.admin_get("/ready").await.text().contains("vital"));
    assert_eq!(proxy.admin_get("/healthz").await.status, 200);
}

#[tokio::test]
async fn the_pod_is_unready_when_every_circuit_is_open_unless_that_is_turned_off() {
    for (readiness, ready) in [("", false), ("readiness: {fail_when_all_open: false}", true)] {
        let upstream = Upstream::obedient();
        let config = Config::api(&upstream, "").upstream("other", &upstream, "").with(FRAGILE).with(readiness);
        let proxy = Proxy::start(config).await;
        proxy.draw("api", &[500]).await;
        assert!(proxy.is_ready().await);
        proxy.draw("other", &[500]).await;
        assert_eq!(proxy.is_ready().await, ready, "{readiness}");
    }
}

#[tokio::test]
async fn a_proxy_with_no_upstreams_is_ready() {
    assert!(Proxy::start(Config::default()).await.is_ready().await);
}

#[tokio::test]
async fn half_open_is_not_down() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "critical: true, breaker: {failure_threshold: 1, recovery_timeout: 100ms}").await;
    proxy.draw("api", &[500]).await;
    eventually("readiness to return with no traffic", async || proxy.is_ready().await).await;
    assert_eq!(proxy.state("api").await, "HALF_OPEN");
}

#[tokio::test]
async fn observed_circuits_never_count() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "critical: true, breaker: {failure_threshold: 1, mode: observe}").await;
    proxy.use_tool("search", "fail").await;
    proxy.use_tool("search", "503").await;
    assert_eq!([proxy.state("api").await, proxy.state("api/tool/search").await], ["OPEN", "OPEN"]);
    assert!(proxy.is_ready().await);
}

#[tokio::test]
async fn an_upstream_is_down_while_every_tool_in_use_is_open() {
    let upstream = mcp::server();
    let config = Config::api(&upstream, "critical: true, tools: {unused: {timeouts: {request: 5s}}}");
    let proxy = Proxy::start(config.with(FRAGILE)).await;
    proxy.use_tool("search", "fail").await;
    assert_eq!(proxy.state("api").await, "CLOSED");
    assert!(!proxy.is_ready().await);

    proxy.use_tool("fetch", "succeed").await;
    assert!(proxy.is_ready().await);
}

#[tokio::test]
async fn a_healthy_tool_stops_counting_once_it_has_been_unused_for_the_window() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "critical: true, breaker: {failure_threshold: 1, window: 500ms}").await;
    proxy.use_tool("fetch", "succeed").await;
    eventually("only the open tool to be in use", async || {
        proxy.use_tool("search", "fail").await;
        !proxy.is_ready().await
    })
    .await;
}

#[tokio::test]
async fn open_tools_alone_do_not_trip_fail_when_all_open() {
    let upstream = mcp::server();
    let proxy = Proxy::start(Config::api(&upstream, "").with(FRAGILE)).await;
    proxy.use_tool("search", "fail").await;
    assert_eq!(proxy.state("api/tool/search").await, "OPEN");
    assert!(proxy.is_ready().await);
}
