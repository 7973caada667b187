//! Who may probe.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::*;
use crate::support::{Gate, OVER_A_SECOND, Reply, each};

/// Long enough for a lease that is not renewed to pass to another pod.
const OVER_A_LEASE: Duration = Duration::from_millis(4200);

async fn press_for(span: Duration, pods: &[Proxy]) {
    let began = Instant::now();
    press("time to pass", pods, async || began.elapsed() > span).await;
}

#[tokio::test]
async fn the_fleet_has_half_open_max_calls_probes_in_flight_however_long_they_take() {
    let redis = Redis::start().await;
    each([1, 2], async |most| {
        let (upstream, gate) = (Upstream::obedient(), Gate::default());
        let settings = format!("breaker: {{failure_threshold: 1, recovery_timeout: 1s, half_open_max_calls: {most}}}");
        let fleet: [_; 4] = pods(upstreams(&upstream, &settings).with(redis.shared(""))).await;
        fleet[0].draw("api", &[503]).await;
        upstream.answer(Reply::status(200).after(&gate));
        all_reach(&fleet, "api", "HALF_OPEN").await;
        press("the probes", &fleet, async || callers(&upstream).len() >= most).await;
        press_for(OVER_A_LEASE, &fleet).await;
        assert_eq!(callers(&upstream).len(), most);

        gate.open();
        all_reach(&fleet, "api", "CLOSED").await;
    })
    .await;
}

#[tokio::test]
async fn a_round_of_recovery_costs_the_fleet_one_failed_probe() {
    let (redis, upstream) = (Redis::start().await, Upstream::always(Reply::status(503)));
    let settings = "breaker: {failure_threshold: 1, recovery_timeout: 1s, backoff_multiplier: 100}";
    let fleet: [_; 4] = pods(upstreams(&upstream, settings).with(redis.shared(""))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "HALF_OPEN").await;
    press("the probe", &fleet, async || !callers(&upstream).is_empty()).await;
    press_for(OVER_A_SECOND, &fleet).await;
    all_reach(&fleet, "api", "OPEN").await;
    assert_eq!(callers(&upstream).len(), 1);
}

/// Three idle pods, of which one holds the lease, and a fourth that came later.
async fn behind_idle_pods(redis: &Redis, upstream: &Upstream) -> ([Proxy; 3], Proxy) {
    let config = upstreams(upstream, BRIEF).with(redis.shared(""));
    let idle: [_; 3] = pods(&config).await;
    idle[0].draw("api", &[503]).await;
    redis.leased("api").await;
    let late = pod(&config).await;
    late.reaches("api", "HALF_OPEN").await;
    (idle, late)
}

#[tokio::test]
async fn an_idle_pod_gives_its_lease_to_one_with_calls() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let (idle, busy) = behind_idle_pods(&redis, &upstream).await;
    probe(&busy, 200).await;
    all_reach(&idle, "api", "CLOSED").await;
    assert_eq!(upstream.requests().len(), 2);
}

#[tokio::test]
async fn a_pod_with_sparse_calls_has_the_lease_by_its_next_one() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let (idle, sparse) = behind_idle_pods(&redis, &upstream).await;
    assert_refuses(&sparse).await;
    tokio::time::sleep(OVER_A_LEASE).await;
    sparse.draw("api", &[200]).await;
    all_reach(&idle, "api", "CLOSED").await;
}

#[tokio::test]
async fn the_lease_of_a_killed_pod_passes_to_another() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let mut fleet = Vec::from(pods::<3>(upstreams(&upstream, BRIEF).with(redis.shared(""))).await);
    fleet[0].draw("api", &[503]).await;
    upstream.answer(Reply::hang());
    all_reach(&fleet, "api", "HALF_OPEN").await;
    press("the probe", &fleet, async || !callers(&upstream).is_empty()).await;

    drop(fleet.remove(callers(&upstream)[0]));
    upstream.answer(Reply::status(200));
    probe(&fleet[0], 200).await;
    all_reach(&fleet, "api", "CLOSED").await;
}

#[tokio::test]
async fn each_pod_probes_for_itself_while_redis_is_frozen() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let fleet: [_; 3] = pods(upstreams(&upstream, BRIEF).with(redis.shared_within("500ms", ""))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "HALF_OPEN").await;
    redis.signal(Signal::SIGSTOP);
    for pod in &fleet {
        probe(pod, 200).await;
        pod.reaches("api", "CLOSED").await;
    }
}

#[tokio::test]
async fn the_end_of_a_fleet_hold_lets_one_probe_through_in_all() {
    let (redis, upstream) = (Redis::start().await, Upstream::always(Reply::hang()));
    let fleet: [_; 3] = pods(upstreams(&upstream, "").with(redis.shared(""))).await;
    act(&fleet[0], "api/open?fleet=true&for=2s").await;
    all_reach(&fleet, "api", "HALF_OPEN").await;
    press("the probe", &fleet, async || !callers(&upstream).is_empty()).await;
    press_for(OVER_A_SECOND, &fleet).await;
    assert_eq!(callers(&upstream).len(), 1);
}
