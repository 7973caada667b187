//! Which pods follow an opening, a failed probe and a close.

use super::*;
use crate::support::llm::Api;
use crate::support::mcp::{self, tool_call};
use crate::support::{OVER_A_SECOND, Reply, each};

#[tokio::test]
async fn an_opening_a_failed_probe_and_a_close_spread_for_upstreams_tools_and_models() {
    type Caller = fn(&Proxy) -> Call;
    let rows: [(&str, Caller, Reply); 3] = [
        ("api", |pod| pod.get("/api/x"), Reply::status(503)),
        ("api/tool/find", |pod| pod.rpc("api", tool_call(1, "find", "")), Reply::json(200, mcp::error(1, -32603))),
        ("api/model/org/big", |pod| Api::Chat.call(pod, "api", "org/big", false), Reply::status(500)),
    ];
    let redis = Redis::start().await;
    each(rows, async |(circuit, call, failure)| {
        let upstream = Upstream::always(failure);
        let config = |multiplier: u32| {
            let breaker = format!("failure_threshold: 1, recovery_timeout: 1s, backoff_multiplier: {multiplier}");
            Config::api(&upstream, &format!("breaker: {{{breaker}}}")).with(redis.shared(""))
        };
        let [first, second] = pods(config(100)).await;
        let openings = async |pod: &Proxy| pod.circuit(circuit).await["times_opened"].as_u64();
        call(&first).await;
        eventually("the opening", async || openings(&second).await == Some(1)).await;
        assert_eq!(second.logged("circuit opened").await["reason"], "fleet");

        eventually("a probe", async || call(&second).await.reason().is_empty()).await;
        eventually("the failed probe", async || openings(&first).await == Some(2)).await;
        let wait = first.circuit(circuit).await["retry_after"].as_f64().unwrap();
        assert!(wait > 50.0, "{circuit} has not backed off: {wait}");
        assert_eq!(call(&first).await.reason(), "circuit_open");
        assert_eq!(upstream.requests().len(), 2);

        upstream.answer(if circuit.contains("model") { Api::Chat.healthy() } else { Reply::json(200, mcp::result(1)) });
        first.reload(config(1)).await;
        eventually("a probe", async || call(&first).await.reason().is_empty()).await;
        second.reaches(circuit, "CLOSED").await;
        assert_eq!(upstream.requests().len(), 3);
    })
    .await;
}

#[tokio::test]
async fn a_tool_that_opens_elsewhere_leaves_the_other_tools_alone() {
    let (redis, upstream) = (Redis::start().await, mcp::server());
    let fleet: [_; 2] = pods(upstreams(&upstream, FRAGILE).with(redis.shared(""))).await;
    fleet[0].use_tool("broken", "fail").await;
    all_reach(&fleet, "api/tool/broken", "OPEN").await;
    assert_eq!(fleet[1].use_tool("broken", "").await.reason(), "circuit_open");
    assert_eq!(fleet[1].use_tool("sound", "").await.error_code(1), None);
}

#[tokio::test]
async fn a_pod_that_starts_during_an_outage_learns_of_it_and_of_why() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let config = upstreams(&upstream, FRAGILE).with(redis.shared(""));
    let first = pod(&config).await;
    first.draw("api", &[503]).await;
    redis.record_reaches("api", "open").await;
    drop(first);

    let late = pod(&config).await;
    late.reaches("api", "OPEN").await;
    assert_refuses(&late).await;
    assert_eq!(late.circuit("api").await["last_failure_reason"], "status");
    assert_eq!(upstream.requests().len(), 1);
}

#[tokio::test]
async fn the_fleet_follows_only_once_a_quorum_of_pods_has_opened() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let fleet: [_; 3] = pods(upstreams(&upstream, FRAGILE).with(redis.shared("quorum: 2"))).await;
    fleet[0].draw("api", &[503]).await;
    redis.record_reaches("api", "suspect").await;
    catch_up(&fleet[0], &fleet[2]).await;
    assert_ne!(fleet[2].state("api").await, "OPEN");
    assert_refuses(&fleet[0]).await;

    fleet[1].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;
}

#[tokio::test]
async fn one_pod_that_keeps_failing_is_no_quorum() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let settings = "breaker: {failure_threshold: 1, recovery_timeout: 100ms}";
    let [broken, healthy] = pods(upstreams(&upstream, settings).with(redis.shared("quorum: 2"))).await;
    for _ in 0..4 {
        probe(&broken, 503).await;
    }
    redis.record_reaches("api", "suspect").await;
    catch_up(&broken, &healthy).await;
    assert!(healthy.log_lines("circuit opened").iter().all(|line| line["circuit"] != "api"));
}

#[tokio::test]
async fn a_pod_whose_own_calls_succeed_stays_closed_until_one_fails() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let [broken, idle] = pods(upstreams(&upstream, FRAGILE).with(redis.shared(""))).await;
    let healthy = pod(upstreams(&upstream, "").with(redis.shared(""))).await;
    healthy.draw("api", &[200]).await;
    let outage = async {
        broken.draw("api", &[503]).await;
        idle.reaches("api", "OPEN").await;
        tokio::time::sleep(OVER_A_SECOND).await;
    };
    let traffic = async {
        loop {
            assert_eq!(healthy.get("/api/200").await.status, 200);
            tokio::time::sleep(TICK / 5).await;
        }
    };
    tokio::select! { () = outage => {}, () = traffic => {} }
    assert_eq!(healthy.state("api").await, "CLOSED");

    // Far below its own threshold.
    assert_eq!(healthy.get("/api/503").await.reason(), "");
    healthy.reaches("api", "OPEN").await;
}

#[tokio::test]
async fn a_success_from_before_the_opening_does_not_keep_a_pod_closed() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let [first, second] = pods(upstreams(&upstream, FRAGILE).with(redis.shared(""))).await;
    second.draw("api", &[200]).await;
    first.draw("api", &[503]).await;
    second.reaches("api", "OPEN").await;
}

#[tokio::test]
async fn without_trust_in_its_own_calls_a_pod_follows_while_they_succeed() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let [first, second] = pods(upstreams(&upstream, FRAGILE).with(redis.shared("trust_own_calls: false"))).await;
    second.draw("api", &[200]).await;
    first.draw("api", &[503]).await;
    eventually("a refusal", async || second.get("/api/200").await.reason() == "circuit_open").await;
}

#[tokio::test]
async fn pods_share_nothing_across_urls_prefixes_or_databases() {
    let (redis, upstream, other) = (Redis::start().await, Upstream::obedient(), Upstream::obedient());
    let config = |api: String, shared: String| Config::api(api, FRAGILE).upstream("marker", &upstream, "").with(shared);
    let port = redis.port.to_string();
    let strangers = join_all([
        pod(config(other.to_string(), redis.shared(""))),
        pod(config(format!("{upstream}/v2"), redis.shared(""))),
        pod(config(upstream.to_string(), redis.shared("prefix: staging"))),
        pod(config(upstream.to_string(), redis.shared("").replace(&port, &format!("{port}/3")))),
    ])
    .await;
    let fleet: [_; 2] = pods(config(upstream.to_string(), redis.shared(""))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;
    for stranger in &strangers {
        catch_up(stranger, stranger).await;
        stranger.draw("api", &[200]).await;
    }
}

#[tokio::test]
async fn circuits_in_observe_mode_stay_local() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let observer = pod(upstreams(&upstream, "breaker: {failure_threshold: 1, mode: observe}").with(redis.shared("")));
    let (observer, enforcer) = (observer.await, pod(upstreams(&upstream, BRIEF).with(redis.shared(""))).await);
    observer.draw("api", &[503]).await;
    catch_up(&observer, &enforcer).await;
    assert!(redis.record("api").await.is_null());

    enforcer.draw("api", &[503]).await;
    redis.record_reaches("api", "open").await;
    probe(&enforcer, 200).await;
    redis.record_reaches("api", "closed").await;
    catch_up(&enforcer, &observer).await;
    assert_eq!(observer.state("api").await, "OPEN");
}
