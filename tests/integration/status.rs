//! `/health` and `/metrics`, and the listeners that serve them.

use std::fs::{self, File};
use std::process::Command;

use serde_json::json;

use crate::support::llm::Api;
use crate::support::{Call, Config, Launch, Proxy, Reply, Upstream, eventually, mcp, output_of};

const STATUS_ROUTES: [&str; 4] = ["/healthz", "/ready", "/health", "/metrics"];

#[tokio::test]
async fn health_describes_every_circuit() {
    let upstream = Upstream::obedient();
    let config = Config::api(&upstream, "breaker: {failure_threshold: 2, early_probes: false}")
        .upstream("unused", &upstream, "");
    let proxy = Proxy::start(config).await;
    assert_eq!(proxy.health().await["status"], "healthy");
    proxy.draw("api", &[200, 500, 500]).await;

    let answer = proxy.admin_get("/health").await;
    let health = answer.json();
    assert_eq!(answer.status, 200);
    assert_eq!(health["status"], "degraded");
    assert_eq!(health["open_circuits"], json!(["api"]));
    assert_eq!(health["total_breakers"], 2);
    assert!(health["config"]["hash"].is_string() && !health["config"]["loaded_at"].is_null(), "{health}");

    let (open, unused) = (&health["breakers"]["api"], &health["breakers"]["unused"]);
    assert!(open["state"] == "OPEN" && open["failure_count"] == 2 && open["times_opened"] == 1, "{open}");
    assert!(open["success_count"].is_u64() && open["last_failure_reason"] == "status", "{open}");
    assert!(open["retry_after"].as_f64().is_some_and(|seconds| seconds > 40.0 && seconds <= 60.0), "{open}");
    assert_eq!(unused["state"], "CLOSED");
    for time in ["last_failure_time", "last_success_time"] {
        assert!(!open[time].is_null() && unused[time].is_null(), "{health}");
    }
}

#[tokio::test]
async fn metrics_count_each_call_once() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 2, early_probes: false}").await;
    proxy.draw("api", &[200, 200, 200, 404, 500, 500]).await;
    proxy.counted(proxy.get("/api")).await;
    for (name, label, value) in [
        ("fuseline_requests_total", ("outcome", "success"), 3.0),
        ("fuseline_requests_total", ("outcome", "neutral"), 1.0),
        ("fuseline_requests_total", ("outcome", "failure"), 2.0),
        ("fuseline_requests_total", ("outcome", "rejected"), 1.0),
        ("fuseline_circuit_breaker_state", ("state", "open"), 1.0),
        ("fuseline_circuit_breaker_state", ("state", "closed"), 0.0),
        ("fuseline_circuit_breaker_state", ("state", "half_open"), 0.0),
        ("fuseline_circuit_breaker_failures_total", ("reason", "status"), 2.0),
        ("fuseline_circuit_breaker_open_total", ("tool", ""), 1.0),
        ("fuseline_circuit_breaker_rejected_total", ("model", ""), 1.0),
    ] {
        assert_eq!(proxy.metric(name, &[("upstream", "api"), label]).await, Some(value), "{name} {label:?}");
    }
    assert!(proxy.metric("fuseline_request_duration_seconds_count", &[("upstream", "api")]).await >= Some(6.0));
    assert_eq!(proxy.metric("fuseline_build_info", &[]).await, Some(1.0));
}

#[tokio::test]
async fn counters_exist_at_zero_before_their_first_event() {
    let upstream = mcp::server();
    let proxy = Proxy::start(Config::api(&upstream, "").upstream("unused", &upstream, "")).await;
    proxy.use_tool("search", "succeed").await;
    for circuit in [[("upstream", "unused"), ("tool", "")], [("upstream", "api"), ("tool", "search")]] {
        for name in ["open_total", "rejected_total", "failures_total"] {
            let name = format!("fuseline_circuit_breaker_{name}");
            assert_eq!(proxy.metric(&name, &circuit).await, Some(0.0), "{name} {circuit:?}");
        }
    }
    assert_eq!(proxy.metric("fuseline_tool_timeout_total", &[("tool", "search")]).await, Some(0.0));
    assert!(proxy.metric("fuseline_config_reloads_total", &[]).await.is_some());
}

#[tokio::test]
async fn promtool_accepts_the_metrics() {
    let (tools, models) = (mcp::server(), Upstream::always(Api::Chat.healthy_stream()));
    let settings =
        "breaker: {failure_threshold: 1, recovery_timeout: 50ms}, tools: {slow: {timeouts: {request: 50ms}}}";
    let proxy = Proxy::start(Config::api(&tools, settings).upstream("llm", &models, "")).await;
    proxy.use_tool("slow", "hang").await;
    proxy.use_tool("quote\" slash\\ line\n ünï", "succeed").await;
    proxy.use_tool("search", "fail").await;
    proxy.reaches("api/tool/search", "HALF_OPEN").await;
    proxy.use_tool("search", "succeed").await;
    proxy.counted(Api::Chat.call(&proxy, "llm", "small", true)).await;

    let metrics = proxy.admin_get("/metrics").await;
    assert!(metrics.header("content-type").starts_with("text/plain"));
    for name in ["fuseline_circuit_breaker_open_duration_seconds", "fuseline_first_token_seconds"] {
        assert!(metrics.text().contains(name), "{name}");
    }
    let saved = tempfile::NamedTempFile::new().unwrap();
    fs::write(&saved, metrics.body).unwrap();
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(File::open(&saved).unwrap());
    let (code, output) = output_of(promtool).await;
    assert_eq!(code, Some(0), "{output}");
}

#[tokio::test]
async fn status_routes_answer_while_the_proxy_is_saturated() {
    const CONNECTIONS: usize = 16;
    let upstream = Upstream::always(Reply::hang());
    let config = Config::api(&upstream, "").with(format!("limits: {{max_connections: {CONNECTIONS}}}"));
    let proxy = Proxy::start(config).await;
    let calls: Vec<_> = (0..CONNECTIONS).map(|_| proxy.get("/api").spawn()).collect();
    upstream.request(CONNECTIONS).await;
    for route in STATUS_ROUTES {
        assert_eq!(proxy.admin_get(route).await.status, 200, "{route}");
    }

    let in_flight = async || proxy.metric("fuseline_in_flight_requests", &[("upstream", "api")]).await;
    assert_eq!(in_flight().await, Some(CONNECTIONS as f64));
    calls.iter().for_each(|call| call.abort());
    eventually("the gauge to return to zero", async || in_flight().await == Some(0.0)).await;
}

#[tokio::test]
async fn the_status_listener_serves_any_host_but_only_the_status_routes() {
    let proxy = Launch::new(Config::default()).flags(&["--status-listen", "127.0.0.1:0"]).start().await;
    let status = |method, route| Call::new(proxy.status.unwrap(), method, route).header("host", "pod.test:7490");
    for route in STATUS_ROUTES {
        assert_eq!(status("GET", route).await.status, 200, "{route}");
    }
    assert_eq!(status("GET", "/").await.status, 404);
    assert!([404, 405].contains(&status("POST", "/circuits/api/open").await.status));
}

#[tokio::test]
async fn the_admin_listener_refuses_a_foreign_host_or_origin() {
    let proxy = Proxy::start(Config::default()).await;
    assert_eq!(proxy.status, None);
    assert_eq!(proxy.admin_get("/health").header("host", "page.test").await.status, 403);
    assert_eq!(proxy.admin_get("/health").header("origin", "https://page.test").await.status, 403);
}
