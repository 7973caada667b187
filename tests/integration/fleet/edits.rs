//! Editing the configuration of a pod in a fleet.

use super::*;

#[tokio::test]
async fn a_shorter_recovery_timeout_applies_to_an_opening_from_the_fleet() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let fleet: [_; 2] = pods(upstreams(&upstream, FRAGILE).with(redis.shared(""))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;
    fleet[1].reload(upstreams(&upstream, BRIEF).with(redis.shared(""))).await;
    probe(&fleet[1], 200).await;
    all_reach(&fleet, "api", "CLOSED").await;
}

#[tokio::test]
async fn a_pod_joins_moves_and_leaves_without_a_restart() {
    let (old, new, upstream) = (Redis::start().await, Redis::start().await, Upstream::obedient());
    let config = upstreams(&upstream, FRAGILE);
    let (in_old, in_new) =
        (pod(config.clone().with(old.shared(""))).await, pod(config.clone().with(new.shared(""))).await);
    let mover = Proxy::start(&config).await;
    mover.draw("api", &[503]).await;

    for (redis, member) in [(&old, &in_old), (&new, &in_new)] {
        mover.reload(config.clone().with(redis.shared(""))).await;
        member.reaches("api", "OPEN").await;
    }
    mover.reload(&config).await;
    for redis in [&old, &new] {
        eventually("the pod to leave", async || redis.run(&["PUBSUB", "NUMSUB", CHANNEL]).await.ends_with("\n1")).await;
    }
    assert!(mover.circuit(REDIS_CIRCUIT).await.is_null());
    assert_refuses(&mover).await;
}

#[tokio::test]
async fn a_pod_that_leaves_the_fleet_needs_no_lease() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let fleet: [_; 2] = pods(upstreams(&upstream, BRIEF).with(redis.shared(""))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "HALF_OPEN").await;
    for pod in &fleet {
        pod.reload(upstreams(&upstream, BRIEF)).await;
        probe(pod, 200).await;
    }
}

#[tokio::test]
async fn an_edit_of_shared_does_not_count_a_pod_twice_toward_the_quorum() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let config = |timeout| upstreams(&upstream, FRAGILE).with(redis.shared_within(timeout, "quorum: 2"));
    let [broken, healthy] = pods(config("5s")).await;
    broken.draw("api", &[503]).await;
    redis.record_reaches("api", "suspect").await;
    broken.reload(config("6s")).await;
    joined(&broken).await;
    catch_up(&broken, &healthy).await;
    assert_eq!(redis.record("api").await["state"], "suspect");
}

#[tokio::test]
async fn an_edit_of_shared_does_not_announce_an_earlier_recovery_again() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let config = |settings, timeout| upstreams(&upstream, settings).with(redis.shared_within(timeout, ""));
    let edited = pod(config(BRIEF, "5s")).await;
    edited.draw("api", &[503]).await;
    probe(&edited, 200).await;
    redis.record_reaches("api", "closed").await;

    let other = pod(config(FRAGILE, "5s")).await;
    other.draw("api", &[503]).await;
    redis.record_reaches("api", "open").await;
    edited.reload(config(BRIEF, "6s")).await;
    joined(&edited).await;
    catch_up(&edited, &other).await;
    assert_refuses(&other).await;
}
