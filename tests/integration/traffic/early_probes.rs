//! A blip costs about as long as it lasts.

use serde_json::json;

use super::{chat, tool};
use crate::support::llm::Api::Chat;
use crate::support::{Config, Launch, Port, Proxy, Reply, Upstream, each, eventually};

async fn fail_five(proxy: &Proxy) {
    for number in 0..5 {
        proxy.counted(chat(proxy, "m", number)).await;
    }
}

#[tokio::test]
async fn a_failed_probe_changes_nothing_and_the_next_good_one_closes_the_circuit() {
    let upstream = Upstream::always(Reply::json(503, json!({"error": {"message": "Loading model"}})));
    let proxy = Proxy::api(&upstream, "critical: true").await;
    fail_five(&proxy).await;
    assert_eq!(proxy.circuit("api/model/m").await["next_probe"], "early");

    eventually("two probes", async || {
        let answer = chat(&proxy, "m", 9).await;
        assert!(answer.reason().is_empty() || answer.retry_after() <= 16, "{answer:?}");
        assert!(!proxy.is_ready().await);
        upstream.requests().len() == 7
    })
    .await;
    let circuit = proxy.circuit("api/model/m").await;
    assert!(circuit["state"] == "OPEN" && circuit["times_opened"] == 1, "{circuit}");

    upstream.answer(Chat.healthy());
    eventually("a call to work", async || chat(&proxy, "m", 9).await.status == 200).await;
    assert_eq!(proxy.state("api/model/m").await, "CLOSED");
}

#[tokio::test]
async fn they_are_on_unless_a_recovery_timeout_that_applies_is_written() {
    let rows = [
        ("", None, true),
        ("breaker: {recovery_timeout: 60s}", None, false),
        ("breaker: {recovery_timeout: 60s, early_probes: true}", None, true),
        ("breaker: {early_probes: false}", None, false),
        ("tools: {other: {breaker: {recovery_timeout: 60s}}}", None, true),
        ("tools: {'a*': {breaker: {recovery_timeout: 60s}}}", None, false),
        ("", Some("TOOL_CIRCUIT_BREAKER_RESET"), false),
    ];
    each(rows, async |(settings, variable, is_on)| {
        let upstream = Upstream::always(Reply::status(500));
        let launch =
            variable.into_iter().fold(Launch::new(Config::api(&upstream, settings)), |it, name| it.env(name, 60));
        let proxy = launch.start().await;
        for number in 0..5 {
            proxy.counted(tool(&proxy, "a", number)).await;
        }
        let circuit = proxy.circuit("api/tool/a").await;
        assert_eq!(circuit["early_probes"], is_on, "{settings} {variable:?}");
        assert_eq!(circuit["retry_after"].as_f64() < Some(30.0), is_on, "{circuit}");
    })
    .await;
}

#[tokio::test]
async fn the_sidecar_finds_a_server_that_is_back_with_no_call_to_help() {
    each([false, true], async |has_endpoints| {
        let port = Port::reserve();
        let endpoints = if has_endpoints { format!("endpoints: ['{}'], ", port.address()) } else { String::new() };
        let proxy = Proxy::api(&port, &format!("{endpoints}critical: true")).await;
        fail_five(&proxy).await;
        assert!(!proxy.is_ready().await);

        let upstream = Upstream::on(port, Chat.healthy());
        eventually("the pod to turn ready", async || proxy.is_ready().await).await;
        assert!(upstream.requests().is_empty());
        assert_eq!(chat(&proxy, "m", 0).await.status, 200);
    })
    .await;
}

#[tokio::test]
async fn a_server_that_accepts_connections_and_fails_tls_is_not_back() {
    let upstream = Upstream::obedient();
    let config =
        Config::api(format!("https://{}", upstream.address), "breaker: {early_probes: true, recovery_timeout: 1s}");
    let proxy = Launch::new(config).flags(&["--log-level", "debug"]).start().await;
    fail_five(&proxy).await;
    assert_eq!(proxy.logged("redialled").await["failed_at"], "tls");
    let circuit = proxy.circuit("api").await;
    assert!(circuit["state"] == "OPEN" && circuit["next_probe"] == "connection", "{circuit}");
}

#[tokio::test]
async fn the_only_endpoint_gets_early_probes() {
    let upstream = Upstream::always(Reply::status(503));
    let proxy = Proxy::api("http://plain.test", &format!("endpoints: ['{}']", upstream.address)).await;
    for number in 0..5 {
        proxy.counted(proxy.get(&format!("/api/{number}"))).await;
    }
    assert_eq!(proxy.state("api").await, "OPEN");
    upstream.answer(Reply::status(200));
    eventually("a call to work", async || proxy.get("/api").await.status == 200).await;
    proxy.reaches("api", "CLOSED").await;
}
