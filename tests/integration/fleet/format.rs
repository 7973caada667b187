//! What is stored in Redis. The literal values are what running pods have written: a release must go on reading them.

use serde_json::{Value, json};

use super::sessions::{Servers, begin, resume};
use super::*;
use crate::support::mcp;

/// Never called: it is only there to be hashed.
pub const URL: &str = "http://127.0.0.1:9/mcp";
pub const URL_HASH: &str = "9ceaa3bec2eecc2f";

/// Puts Redis's clock in place of `NOW`, and ten minutes later in place of `LATER`.
async fn store(redis: &Redis, circuit: &str, record: &str) {
    let now = redis.now().await;
    let record = record.replace("NOW", &now.to_string()).replace("LATER", &(now + 600_000).to_string());
    redis.run(&["HSET", CIRCUITS_KEY, &format!("{URL_HASH}/{circuit}"), &record]).await;
}

const OPEN: &str = r#"{"v":1,"state":"open","at":NOW,"expires":LATER,"round":0,"reporters":{},"leases":{}}"#;

#[tokio::test]
async fn every_key_has_the_prefix_the_version_and_an_expiry() {
    let (redis, servers, upstream) = (Redis::start().await, Servers::new(), Upstream::obedient());
    let config = servers.config(&redis).upstream(
        "limited",
        &upstream,
        &format!("{FRAGILE}, rate_limit: {{requests: 100, per: 1m}}"),
    );
    let pod = pod(config.to_string().replace("shared: {", "shared: {prefix: blue, ")).await;
    resume(&pod, &begin(&pod).await).await;
    pod.draw("limited", &[503]).await;
    eventually("the record", async || !redis.keys("*circuits").await.is_empty()).await;

    let mut kinds = Vec::new();
    for key in redis.keys("*").await {
        let name = key.strip_prefix("blue:v1:").unwrap_or_else(|| panic!("{key} lacks the prefix or version"));
        kinds.push(name.split(':').next().unwrap().to_owned());
        assert!(redis.run(&["PTTL", &key]).await.parse::<i64>().unwrap() > 0, "{key} never expires");
    }
    kinds.sort();
    assert_eq!(kinds, ["circuits", "rate", "session"]);
    assert_eq!(redis.run(&["PUBSUB", "CHANNELS"]).await, "blue:v1:news:0");
}

#[tokio::test]
async fn records_in_the_first_format_are_understood() {
    let redis = Redis::start().await;
    let rows = [
        (
            "api/tool/backed-off",
            r#"{"v":1,"state":"open","at":NOW,"expires":LATER,"round":2,"reporters":{},"leases":{"00000000000000aa":NOW},"reason":"timeout","last":"00000000000000bb","due":NOW,"wanted":NOW}"#,
            json!({"state": "OPEN", "hold": null, "last_failure_reason": "timeout"}),
            Some(240.0),
        ),
        (
            "api/model/org/asked",
            r#"{"v":1,"state":"open","at":NOW,"expires":LATER,"round":0,"reporters":{},"leases":{},"asked":150000}"#,
            json!({"state": "OPEN"}),
            Some(150.0),
        ),
        (
            "api/tool/held-open",
            r#"{"v":1,"state":"held_open","at":NOW,"expires":LATER,"round":0,"reporters":{},"leases":{},"timed":true}"#,
            json!({"state": "OPEN", "hold": "open"}),
            Some(600.0),
        ),
        (
            "api/tool/held-closed",
            r#"{"v":1,"state":"held_closed","at":NOW,"expires":LATER,"round":0,"reporters":{},"leases":{},"timed":true}"#,
            json!({"state": "CLOSED", "hold": "closed"}),
            None,
        ),
    ];
    for (circuit, record, ..) in &rows {
        store(&redis, circuit, record).await;
    }
    let pod = pod(Config::api(URL, "").with(redis.shared(""))).await;
    for (circuit, _, expected, wait) in rows {
        let agrees = |seen: &Value| expected.as_object().unwrap().iter().all(|(key, value)| seen[key] == *value);
        eventually(&format!("{circuit} to show {expected}"), async || agrees(&pod.circuit(circuit).await)).await;
        let seen = pod.circuit(circuit).await["retry_after"].as_f64();
        assert!(seen <= wait && seen >= wait.map(|wait| wait - 30.0), "{circuit} waits {seen:?}");
    }
}

#[tokio::test]
async fn a_report_in_the_first_format_counts_toward_the_quorum() {
    let (redis, upstream) = (Redis::start().await, mcp::server());
    let record = r#"{"v":1,"state":"suspect","at":NOW,"expires":LATER,"round":0,"reporters":{"00000000000000aa":LATER},"leases":{}}"#;
    store(&redis, "api/tool/find", record).await;
    let pod = pod(at_endpoint(&upstream).with(redis.shared("quorum: 2"))).await;
    pod.use_tool("find", "fail").await;
    redis.record_reaches("api/tool/find", "open").await;
}

fn at_endpoint(upstream: &Upstream) -> Config {
    Config::api(URL, &format!("{FRAGILE}, endpoints: [\"{}\"]", upstream.address))
}

#[tokio::test]
async fn news_in_the_first_format_is_understood_and_other_news_is_ignored() {
    let redis = Redis::start().await;
    let pod = pod(Config::api(URL, "").with(redis.shared(""))).await;
    let publish = async |news: &str| redis.run(&["PUBLISH", CHANNEL, &news.replace("ID", URL_HASH)]).await;
    for news in [
        "",
        "{",
        "[1]",
        r#"{"v":2,"circuit":"ID/api/tool/bad","state":"open","id":1,"age":0,"round":0}"#,
        r#"{"v":1,"circuit":"ID/api/tool/bad","state":"ajar","id":1,"age":0,"round":0}"#,
        r#"{"v":1,"circuit":"ID/api/tool/bad","state":"open","id":1,"age":-1,"round":0}"#,
        r#"{"v":1,"circuit":"ID/unknown/tool/bad","state":"open","id":1,"age":0,"round":0}"#,
        r#"{"v":1,"circuit":"ID/api/tool/old","state":"open","id":1,"age":18446744073709551615,"round":65535}"#,
        r#"{"v":1,"circuit":"ID/api/tool/long","state":"held_open","id":1,"age":0,"left":18446744073709551615}"#,
        r#"{"v":1,"circuit":"ID/api","state":"open","id":1767225600000,"age":0,"round":0,"reason":"connect"}"#,
    ] {
        publish(news).await;
    }
    pod.reaches("api", "OPEN").await;
    assert!(!pod.circuit_names().await.iter().any(|name| name.ends_with("/bad")));
    publish(r#"{"v":1,"circuit":"ID/api","state":"closed","id":1767225600001,"age":0,"round":0}"#).await;
    pod.reaches("api", "CLOSED").await;
}

#[tokio::test]
async fn a_malformed_or_expired_record_neither_hides_the_others_nor_stops_its_circuit_being_shared() {
    let (redis, upstream) = (Redis::start().await, mcp::server());
    let records = [
        "{".to_owned(),
        "7".to_owned(),
        r#"{"v":1,"state":"open"}"#.to_owned(),
        OPEN.replace("LATER", "1"),
        OPEN.replace("\"open\"", "\"ajar\""),
        OPEN.replace("{}", "7"),
        OPEN.replace(":0,", ":1e999,"),
        OPEN.replace(":0,", ":0.5,"),
        OPEN.replace(":0,", ":0,\"reason\":{},"),
        OPEN.replace("NOW", "1e300"),
    ];
    let tool = |index| format!("api/tool/bad{index}");
    for (index, record) in records.iter().enumerate() {
        store(&redis, &tool(index), record).await;
    }
    store(&redis, "api/tool/good", OPEN).await;
    let fleet: [_; 2] = pods(at_endpoint(&upstream).with(redis.shared(""))).await;
    all_reach(&fleet, "api/tool/good", "OPEN").await;
    for (index, record) in records.iter().enumerate() {
        assert_eq!(fleet[0].use_tool(&format!("bad{index}"), "fail").await.reason(), "", "{record}");
        eventually(&format!("an opening over {record}"), async || fleet[1].state(&tool(index)).await == "OPEN").await;
        // Or so many failing tools would open the upstream itself.
        fleet[0].use_tool("healthy", "").await;
    }
    assert_eq!(fleet[0].circuit(REDIS_CIRCUIT).await["last_failure_reason"], Value::Null);
}

#[tokio::test]
async fn a_newer_record_is_neither_followed_nor_overwritten() {
    let (redis, upstream) = (Redis::start().await, mcp::server());
    store(&redis, "api/tool/newer", &OPEN.replace("\"v\":1", "\"v\":2")).await;
    let before = redis.record("api/tool/newer").await;
    let pod = pod(at_endpoint(&upstream).with(redis.shared(""))).await;
    for tool in ["newer", "later"] {
        assert_eq!(pod.use_tool(tool, "fail").await.reason(), "");
    }
    redis.record_reaches("api/tool/later", "open").await;
    assert_eq!(pod.state("api/tool/newer").await, "OPEN");
    assert_eq!(redis.record("api/tool/newer").await, before);
}

#[tokio::test]
async fn a_key_of_the_wrong_type_does_not_stop_sharing() {
    let (redis, upstream) = (Redis::start().await, Upstream::obedient());
    redis.run(&["SET", CIRCUITS_KEY, "a string"]).await;
    let fleet: [_; 2] = pods(upstreams(&upstream, FRAGILE).with(redis.shared(""))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;
}
