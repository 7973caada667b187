//! Several proxies that share circuits and session routes through a real Redis.

mod access;
mod edits;
mod format;
mod holds;
mod leases;
mod redis;
mod sessions;
mod spreading;
mod status;

use std::fmt::Display;

use futures_util::future::join_all;

use crate::support::{Answer, Call, Config, Proxy, TICK, Upstream, eventually, patiently};
use redis::Redis;

const REDIS_CIRCUIT: &str = "shared/redis";
const CIRCUITS_KEY: &str = "fuseline:v1:circuits";
const CHANNEL: &str = "fuseline:v1:news:0";

/// One failure opens a circuit for longer than any test lasts.
const FRAGILE: &str = "breaker: {failure_threshold: 1, early_probes: false}";
/// One failure opens a circuit, and it is soon half-open.
const BRIEF: &str = "breaker: {failure_threshold: 1, recovery_timeout: 1s}";

/// The upstream `api` with `settings`, and `marker` for [`catch_up`], both at `url`.
fn upstreams(url: impl Display, settings: &str) -> Config {
    Config::api(&url, settings).upstream("marker", &url, "")
}

/// Returns once the pod has connected, and has read the fleet's records.
async fn pod(config: impl Display) -> Proxy {
    let pod = Proxy::start(config).await;
    joined(&pod).await;
    pod
}

async fn pods<const N: usize>(config: impl Display) -> [Proxy; N] {
    join_all((0..N).map(|_| pod(&config))).await.try_into().ok().unwrap()
}

async fn joined(pod: &Proxy) {
    eventually("the pod to join", async || pod.circuit(REDIS_CIRCUIT).await["success_count"].as_u64() >= Some(2)).await;
}

async fn all_reach(pods: &[Proxy], circuit: &str, state: &str) {
    for pod in pods {
        pod.reaches(circuit, state).await;
    }
}

/// `route` is what follows `/circuits/`.
async fn control(pod: &Proxy, route: &str) -> Answer {
    Call::new(pod.admin, "POST", &format!("/circuits/{route}")).await
}

async fn act(pod: &Proxy, route: &str) {
    let answer = control(pod, route).await;
    assert_eq!(answer.status, 200, "{answer:?}");
}

/// News arrives in order, so a pod that has heard of the marker has heard all that `teller` said before.
async fn catch_up(teller: &Proxy, listener: &Proxy) {
    for (action, state) in [("open", "OPEN"), ("reset", "CLOSED")] {
        act(teller, &format!("marker/{action}?fleet=true")).await;
        listener.reaches("marker", state).await;
    }
}

/// Calls `api` through every pod, without waiting for the answers, until `done`. The path names the pod.
async fn press(what: &str, pods: &[Proxy], mut done: impl AsyncFnMut() -> bool) {
    patiently(what, async {
        while !done().await {
            pods.iter().enumerate().for_each(|(index, pod)| drop(pod.get(&format!("/api/pod/{index}")).spawn()));
            tokio::time::sleep(TICK).await;
        }
    })
    .await;
}

/// The pods whose calls from [`press`] have reached `upstream`, in order.
fn callers(upstream: &Upstream) -> Vec<usize> {
    upstream.requests().iter().filter_map(|request| request.target.strip_prefix("/pod/")?.parse().ok()).collect()
}

/// Calls an obedient `api` until the call is let through.
async fn probe(pod: &Proxy, status: u16) {
    eventually("a probe", async || pod.get(&format!("/api/{status}")).await.reason().is_empty()).await;
}

async fn assert_refuses(pod: &Proxy) {
    let answer = pod.get("/api/200").await;
    assert_eq!((answer.status, answer.reason()), (503, "circuit_open"), "{answer:?}");
}
