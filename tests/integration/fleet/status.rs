//! Redis's own circuit.

use nix::sys::signal::Signal;

use super::*;
use crate::support::Port;

async fn gauge(pod: &Proxy, state: &str) -> Option<f64> {
    pod.metric("fuseline_circuit_breaker_state", &[("upstream", REDIS_CIRCUIT), ("state", state)]).await
}

#[tokio::test]
async fn five_failures_open_the_circuit_of_redis_for_thirty_seconds_and_the_pod_stays_ready() {
    let (absent, upstream) = (Port::reserve(), Upstream::obedient());
    let shared = format!("shared: {{redis: \"redis://{}\"}}", absent.address());
    let pod = Proxy::start(Config::api(&upstream, "").with(shared)).await;
    pod.reaches(REDIS_CIRCUIT, "OPEN").await;
    let health = pod.health().await;
    let circuit = &health["breakers"][REDIS_CIRCUIT];
    assert_eq!(health["open_circuits"][0], REDIS_CIRCUIT);
    assert_eq!(circuit["failure_count"], 5);
    assert!((10.0..=30.0).contains(&circuit["retry_after"].as_f64().unwrap()), "{circuit}");
    assert_eq!((gauge(&pod, "open").await, gauge(&pod, "closed").await), (Some(1.0), Some(0.0)));
    assert!(pod.is_ready().await);
    pod.draw("api", &[200]).await;
}

#[tokio::test]
async fn a_healthy_redis_does_not_keep_ready_a_pod_whose_upstreams_are_all_open() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let pod = pod(Config::api(&upstream, FRAGILE).with(redis.shared(""))).await;
    pod.draw("api", &[503]).await;
    assert_eq!(gauge(&pod, "closed").await, Some(1.0));
    assert!(!pod.is_ready().await);
}

#[tokio::test]
async fn the_circuit_of_redis_closes_unaided_and_sharing_resumes() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let shared = redis.shared_within("500ms", "breaker: {failure_threshold: 1, recovery_timeout: 1s}");
    let fleet: [_; 2] = pods(upstreams(&upstream, FRAGILE).with(shared)).await;
    redis.signal(Signal::SIGSTOP);
    fleet[0].draw("api", &[503]).await;
    fleet[0].reaches(REDIS_CIRCUIT, "OPEN").await;
    redis.signal(Signal::SIGCONT);
    all_reach(&fleet, REDIS_CIRCUIT, "CLOSED").await;
    all_reach(&fleet, "api", "OPEN").await;
}

#[tokio::test]
async fn without_shared_there_is_no_circuit_of_redis() {
    let pod = Proxy::api(Port::reserve(), "").await;
    assert!(pod.circuit(REDIS_CIRCUIT).await.is_null());
    assert_eq!(gauge(&pod, "closed").await, None);
}
