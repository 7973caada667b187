//! The way back from an open circuit.

use crate::support::{Feed, Gate, Proxy, Reply, Upstream, eventually};

/// The first wait is short. The second is a minute, so a circuit that reopens can be seen to be open.
const QUICK: &str = "failure_threshold: 1, recovery_timeout: 100ms, backoff_multiplier: 600";

pub async fn half_open(upstream: &Upstream, breaker: &str) -> Proxy {
    let proxy = Proxy::api(upstream, &format!("breaker: {{{QUICK}, {breaker}}}")).await;
    proxy.draw("api", &[500]).await;
    proxy.reaches("api", "HALF_OPEN").await;
    proxy
}

#[tokio::test]
async fn an_open_circuit_turns_half_open_by_the_clock_and_a_successful_probe_closes_it() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, &format!("breaker: {{{QUICK}}}")).await;
    proxy.get("/api/500").await;
    // Nothing looks at the circuit meanwhile: the clock alone must do it.
    proxy.logged("circuit half-open").await;
    assert_eq!(proxy.state("api").await, "HALF_OPEN");
    assert_eq!(proxy.metric("fuseline_circuit_breaker_state", &[("state", "half_open")]).await, Some(1.0));

    proxy.draw("api", &[200]).await;
    assert_eq!(proxy.state("api").await, "CLOSED");
    proxy.logged("circuit closed").await;
    for (message, from, to) in [
        ("circuit opened", "closed", "open"),
        ("circuit half-open", "open", "half_open"),
        ("circuit closed", "half_open", "closed"),
    ] {
        let [line] = &proxy.log_lines(message)[..] else { panic!("{message:?} was not logged once") };
        let field = |name: &str| line[name].as_str().unwrap().to_lowercase();
        assert_eq!([field("circuit"), field("from"), field("to")], ["api", from, to]);
        assert!(line["reason"].is_string() && line["failure_count"].is_u64(), "{line}");
    }
}

#[tokio::test]
async fn a_failed_probe_reopens_for_a_multiplied_wait_up_to_the_maximum() {
    for (maximum, wait) in [("max_recovery_timeout: 300s", 60), ("max_recovery_timeout: 30s", 30)] {
        let upstream = Upstream::obedient();
        let proxy = half_open(&upstream, maximum).await;
        proxy.draw("api", &[500]).await;
        assert_eq!(proxy.circuit("api").await["times_opened"], 2);
        let answer = proxy.get("/api").await;
        assert!((wait - 20..=wait).contains(&answer.retry_after()), "{maximum}: {answer:?}");
    }
}

#[tokio::test]
async fn closing_resets_the_backoff() {
    let upstream = Upstream::obedient();
    let proxy = half_open(&upstream, "").await;
    proxy.draw("api", &[200, 500]).await;
    proxy.reaches("api", "HALF_OPEN").await;
}

#[tokio::test]
async fn a_multiplier_of_one_keeps_the_wait_the_same() {
    let upstream = Upstream::obedient();
    let settings = "breaker: {failure_threshold: 1, recovery_timeout: 50ms, backoff_multiplier: 1}";
    let proxy = Proxy::api(&upstream, settings).await;
    for _ in 0..5 {
        proxy.draw("api", &[500]).await;
        assert!(proxy.circuit("api").await["retry_after"].as_f64().unwrap_or_default() <= 0.05);
        proxy.reaches("api", "HALF_OPEN").await;
    }
}

#[tokio::test]
async fn no_more_probes_are_in_flight_than_allowed() {
    for (setting, allowed) in [("", 1), ("half_open_max_calls: 3, success_threshold: 3", 3)] {
        let upstream = Upstream::obedient();
        let proxy = half_open(&upstream, setting).await;
        let gate = Gate::default();
        upstream.answer(Reply::status(200).after(&gate));
        let calls: Vec<_> = (0..10).map(|_| proxy.get("/api").spawn()).collect();
        let finished = || calls.iter().filter(|call| call.is_finished()).count();
        eventually("the other calls to be refused", async || finished() == 10 - allowed).await;
        gate.open();
        proxy.reaches("api", "CLOSED").await;
        assert_eq!(upstream.requests().len(), 1 + allowed, "{setting}");
    }
}

#[tokio::test]
async fn success_threshold_and_ratio_decide_when_probing_ends() {
    for (settings, undecided, last, state) in [
        ("success_threshold: 3", &[200, 404, 200][..], 200, "CLOSED"),
        ("success_threshold: 3", &[200, 200], 500, "OPEN"),
        ("success_threshold: 3, success_ratio: 0.6", &[500, 200, 500, 200], 200, "CLOSED"),
        ("success_threshold: 3, success_ratio: 0.6", &[500, 200, 500], 500, "OPEN"),
    ] {
        let upstream = Upstream::obedient();
        let proxy = half_open(&upstream, settings).await;
        proxy.draw("api", undecided).await;
        assert_eq!(proxy.state("api").await, "HALF_OPEN", "{settings} after {undecided:?}");
        proxy.draw("api", &[last]).await;
        assert_eq!(proxy.state("api").await, state, "{settings} after {undecided:?} and {last}");
    }
}

#[tokio::test]
async fn a_probe_whose_caller_hangs_up_frees_its_slot() {
    let upstream = Upstream::obedient();
    let proxy = half_open(&upstream, "").await;
    let probe = proxy.get("/api/hang").spawn();
    upstream.request(2).await;
    assert_eq!(proxy.get("/api").await.reason(), "circuit_open");
    probe.abort();
    eventually("another probe to be let through", async || proxy.get("/api").await.status == 200).await;
    assert_eq!(proxy.circuit("api").await["times_opened"], 1);
}

#[tokio::test]
async fn a_result_from_before_a_transition_is_ignored() {
    for stale_status in [200, 500] {
        let gate = Gate::default();
        let upstream = Upstream::always(Reply::status(stale_status).after(&gate));
        let proxy = Proxy::api(&upstream, &format!("breaker: {{{QUICK}}}")).await;
        let stale = proxy.get("/api").spawn();
        upstream.request(1).await;
        upstream.answer(Reply::status(500));
        proxy.draw("api", &[500]).await;
        proxy.reaches("api", "HALF_OPEN").await;

        gate.open();
        assert_eq!(stale.await.unwrap().status, stale_status);
        proxy.metric_reaches("fuseline_requests_total", &[], 2.0).await;
        assert_eq!(proxy.state("api").await, "HALF_OPEN", "after a stale {stale_status}");
    }
}

#[tokio::test]
async fn a_listening_stream_holds_no_permit() {
    let upstream = Upstream::obedient();
    let proxy = half_open(&upstream, "success_threshold: 5").await;
    let feed = Feed::default();
    upstream.answer(Reply::sse().feed(&feed));
    let mut listening = proxy.get("/api").open().await;
    feed.send("data: established\n\n");
    listening.until("established").await;

    upstream.answer(Reply::status(200));
    assert_eq!(proxy.get("/api").await.status, 200);
}
