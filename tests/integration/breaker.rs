//! What opens a circuit, and what a caller gets from an open one.

use std::time::{Duration, SystemTime};

use tokio::time::sleep;

use crate::support::{Config, Proxy, Reply, Upstream};

#[tokio::test]
async fn five_failures_in_a_row_open_the_circuit_and_calls_are_refused() {
    let upstream = Upstream::obedient();
    let proxy =
        Proxy::start(Config::api(&upstream, "breaker: {early_probes: false}").upstream("other", &upstream, "")).await;
    proxy.draw("api", &[500; 4]).await;
    assert_eq!(proxy.state("api").await, "CLOSED");
    proxy.draw("api", &[500]).await;

    let answer = proxy.get("/api/200").await;
    assert_eq!((answer.status, answer.reason(), answer.header("x-fuseline-circuit")), (503, "circuit_open", "api"));
    let body = answer.json();
    assert_eq!(body["error"], "circuit_breaker_open");
    assert_eq!(body["server_name"], "api");
    assert_eq!(body["state"], "OPEN");
    assert_eq!(body["failure_count"], 5);
    assert!(body["message"].is_string() && !body["last_failure_time"].is_null(), "{body}");
    assert_eq!(body["retry_after"].as_f64().unwrap().ceil() as u64, answer.retry_after());
    assert!((40..=60).contains(&answer.retry_after()), "{answer:?}");
    assert_eq!(upstream.requests().len(), 5);

    proxy.draw("other", &[200]).await;
    assert_eq!(proxy.circuit("api").await["failure_count"], 5, "a rejection is not a failure");
}

#[tokio::test]
async fn a_success_resets_the_count_and_a_neutral_outcome_leaves_it() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 3}").await;
    for (statuses, count) in [(&[500, 500][..], 2), (&[200], 0), (&[500, 404, 500, 429], 2)] {
        proxy.draw("api", statuses).await;
        assert_eq!(proxy.circuit("api").await["failure_count"], count, "after {statuses:?}");
    }
    proxy.draw("api", &[500]).await;
    assert_eq!(proxy.state("api").await, "OPEN");
}

#[tokio::test]
async fn failures_older_than_the_window_do_not_count() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 2, window: 200ms}").await;
    proxy.draw("api", &[500]).await;
    sleep(Duration::from_millis(400)).await;
    proxy.draw("api", &[500]).await;
    assert_eq!(proxy.state("api").await, "CLOSED");
}

#[tokio::test]
async fn time_inside_failing_calls_does_not_age_earlier_failures() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "timeouts: {request: 1200ms}, breaker: {failure_threshold: 2, window: 1s}").await;
    proxy.get("/api/500").await;
    proxy.get("/api/hang").await;
    proxy.reaches("api", "OPEN").await;
}

#[tokio::test]
async fn a_failure_rate_opens_the_circuit_once_there_are_enough_calls() {
    let upstream = Upstream::obedient();
    let defaults = "defaults: {breaker: {failure_threshold: 100, failure_rate: {above: 0.5, min_calls: 6}}}";
    let rows = [
        ("too-few", &[500, 500, 500, 500, 500][..], "CLOSED"),
        ("exactly-half", &[200, 500, 200, 500, 200, 500], "CLOSED"),
        ("neutral-calls", &[404, 404, 404, 500, 500, 500, 500], "CLOSED"),
        ("above", &[500, 200, 500, 200, 500, 500], "OPEN"),
    ];
    let config = rows.iter().fold(Config::default(), |config, row| config.upstream(row.0, &upstream, ""));
    let proxy = Proxy::start(config.with(defaults)).await;
    for (name, statuses, state) in rows {
        proxy.draw(name, statuses).await;
        assert_eq!(proxy.state(name).await, state, "{name}");
    }
}

#[tokio::test]
async fn slow_calls_open_the_circuit_although_they_succeed() {
    let upstream = Upstream::always(Reply::status(200).late(Duration::from_millis(60)));
    let config = Config::default()
        .upstream("strict", &upstream, "breaker: {slow_calls: {longer_than: 20ms, above: 0.8, min_calls: 3}}")
        .upstream("lenient", &upstream, "breaker: {slow_calls: {longer_than: 30s, above: 0.8, min_calls: 3}}");
    let proxy = Proxy::start(config).await;
    proxy.draw("strict", &[200; 2]).await;
    assert_eq!(proxy.state("strict").await, "CLOSED");
    proxy.draw("strict", &[200]).await;
    assert_eq!(proxy.state("strict").await, "OPEN");
    proxy.draw("lenient", &[200; 3]).await;
    assert_eq!(proxy.state("lenient").await, "CLOSED");
}

#[tokio::test]
async fn observe_mode_reports_without_rejecting_and_off_does_neither() {
    let upstream = Upstream::obedient();
    let config = Config::default()
        .with("defaults: {breaker: {failure_threshold: 1}}")
        .upstream("watched", &upstream, "breaker: {mode: observe}")
        .upstream("unguarded", &upstream, "breaker: {mode: off}");
    let proxy = Proxy::start(config).await;
    proxy.draw("watched", &[500, 500, 500]).await;
    proxy.draw("unguarded", &[500, 500, 500]).await;
    assert_eq!(proxy.state("watched").await, "OPEN");
    assert_ne!(proxy.state("unguarded").await, "OPEN");
}

#[tokio::test]
async fn the_retry_after_of_the_opening_failure_sets_the_wait_up_to_the_maximum() {
    let upstream = Upstream::new(|request| Reply::status(503).header("retry-after", request.header("x-wait")));
    let in_two_minutes = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(120));
    let rows = [
        ("shorter", "30", 30),
        ("longer", "200", 200),
        ("capped", "86400", 300),
        ("date", &in_two_minutes, 120),
        ("senseless", "soon", 60),
    ];
    let config = rows.iter().fold(Config::default(), |config, row| config.upstream(row.0, &upstream, ""));
    let proxy = Proxy::start(config.with("defaults: {breaker: {failure_threshold: 1, early_probes: false}}")).await;
    for (name, header, wait) in rows {
        proxy.counted(proxy.get(&format!("/{name}")).header("x-wait", header)).await;
        let answer = proxy.get(&format!("/{name}")).await;
        assert!((wait - 20..=wait).contains(&answer.retry_after()), "{name}: {answer:?}");
    }
}

#[tokio::test]
async fn settings_inherit_key_by_key() {
    let upstream = Upstream::obedient();
    let config = Config::api(&upstream, "breaker: {failure_threshold: 2}")
        .with("defaults: {breaker: {failure_threshold: 9, recovery_timeout: 10m}}");
    let proxy = Proxy::start(config).await;
    proxy.draw("api", &[500, 500]).await;
    // Above the built-in maximum, which gives way when it is not set.
    assert!((580..=600).contains(&proxy.get("/api").await.retry_after()));
}
