//! An operator's actions on the whole fleet.

use nix::sys::signal::Signal;

use super::*;
use crate::support::mcp;

async fn all_hold(pods: &[Proxy], hold: Option<&str>) {
    for pod in pods {
        eventually(&format!("the hold {hold:?}"), async || pod.circuit("api").await["hold"].as_str() == hold).await;
    }
}

#[tokio::test]
async fn a_fleet_hold_stops_every_pod_even_a_healthy_or_later_one_until_a_fleet_reset() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let config = upstreams(&upstream, "").with(redis.shared("quorum: 3"));
    let [first, healthy] = pods(&config).await;
    healthy.draw("api", &[200]).await;
    let answer = control(&first, "api/open?fleet=true").await.json();
    assert_eq!((&answer["fleet"], &answer["breaker"]["state"]), (&true.into(), &"OPEN".into()));

    let fleet = [first, healthy, pod(&config).await];
    all_hold(&fleet, Some("open")).await;
    for pod in &fleet {
        assert_eq!(pod.get("/api/200").await.status, 503);
    }
    let days = fleet[2].circuit("api").await["hold_left"].as_f64().unwrap() / 86400.0;
    assert!((6.9..=7.0).contains(&days), "{days}");

    act(&fleet[2], "api/reset?fleet=true").await;
    all_hold(&fleet, None).await;
    for pod in &fleet {
        pod.draw("api", &[200]).await;
    }
}

#[tokio::test]
async fn a_circuit_held_closed_for_the_fleet_opens_nowhere_until_it_is_reset() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let fleet: [_; 2] = pods(upstreams(&upstream, FRAGILE).with(redis.shared("trust_own_calls: false"))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;
    act(&fleet[1], "api/close?fleet=true&for=5m").await;
    all_hold(&fleet, Some("closed")).await;
    for pod in &fleet {
        pod.draw("api", &[503, 503, 200]).await;
        assert!(pod.circuit("api").await["hold_left"].as_f64().unwrap() <= 300.0);
    }

    act(&fleet[1], "api/reset?fleet=true").await;
    all_hold(&fleet, None).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;
}

#[tokio::test]
async fn a_fleet_reset_ends_an_opening_for_present_and_later_pods() {
    let (redis, upstream) = (Redis::start().await, mcp::server());
    let config = upstreams(&upstream, FRAGILE).with(redis.shared(""));
    let fleet: [_; 2] = pods(&config).await;
    fleet[0].use_tool("find", "fail").await;
    all_reach(&fleet, "api/tool/find", "OPEN").await;
    act(&fleet[1], "api/tool/find/reset?fleet=true").await;
    fleet[0].reaches("api/tool/find", "CLOSED").await;
    for pod in fleet.iter().chain([&pod(&config).await]) {
        assert_eq!(pod.use_tool("find", "").await.error_code(1), None);
    }
}

#[tokio::test]
async fn an_action_without_fleet_stays_in_its_pod() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let [first, second] = pods(upstreams(&upstream, FRAGILE).with(redis.shared(""))).await;
    act(&first, "api/open").await;
    catch_up(&first, &second).await;
    second.draw("api", &[503]).await;
    redis.record_reaches("api", "open").await;

    act(&first, "api/reset").await;
    catch_up(&first, &second).await;
    assert_refuses(&second).await;
}

#[tokio::test]
async fn a_fleet_action_that_cannot_be_shared_is_refused_and_changes_nothing() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let alone = Proxy::api(&upstream, "").await;
    assert_eq!(control(&alone, "api/open?fleet=true").await.status, 400);
    alone.draw("api", &[200]).await;

    let member = pod(upstreams(&upstream, "").with(redis.shared_within("500ms", ""))).await;
    assert_eq!(control(&member, "shared/redis/open?fleet=true").await.status, 400);
    redis.signal(Signal::SIGSTOP);
    assert_eq!(control(&member, "api/open?fleet=true").await.status, 503);
    member.draw("api", &[200]).await;
}

#[tokio::test]
async fn a_hold_that_redis_lost_still_ends_at_a_reset_whose_news_was_missed() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    let fleet: [_; 2] = pods(upstreams(&upstream, "").with(redis.shared(""))).await;
    act(&fleet[0], "api/open?fleet=true").await;
    all_hold(&fleet, Some("open")).await;
    // A pod reads the whole list when it reconnects.
    redis.run(&["FLUSHALL"]).await;
    redis.run(&["CONFIG", "RESETSTAT"]).await;
    redis.run(&["CLIENT", "KILL", "TYPE", "pubsub"]).await;
    let both_listed = async || redis.run(&["INFO", "commandstats"]).await.contains("hgetall:calls=2,");
    eventually("both pods to read the list", both_listed).await;
    catch_up(&fleet[0], &fleet[1]).await;
    all_hold(&fleet, Some("open")).await;

    fleet[1].signal(Signal::SIGSTOP);
    redis.run(&["CLIENT", "KILL", "TYPE", "pubsub"]).await;
    eventually("the reset", async || control(&fleet[0], "api/reset?fleet=true").await.status == 200).await;
    fleet[1].signal(Signal::SIGCONT);
    all_hold(&fleet, None).await;
}
