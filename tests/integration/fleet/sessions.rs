//! Which endpoint owns an MCP session, as another pod finds it.

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::{Value, json};

use super::*;
use crate::support::Reply;
use crate::support::mcp::{request, result, tool_call};

const SESSION: &str = "mcp-session-id";
const IDS: [&str; 2] = ["secret-of-the-first", "secret-of-the-second"];

/// Two endpoints. Each creates one of [`IDS`], and serves no other session.
pub struct Servers(pub [Upstream; 2]);

impl Servers {
    pub fn new() -> Self {
        Self(IDS.map(|id| {
            Upstream::new(move |received| match received.header(SESSION) {
                "" => Reply::json(200, result(1)).header(SESSION, id),
                own if own == id => Reply::json(200, result(1)),
                _ => Reply::status(400),
            })
        }))
    }

    /// The URL is fixed, and so is its hash. Calls go only to the endpoints.
    pub fn config(&self, redis: &Redis) -> Config {
        let endpoints = format!("endpoints: [\"{}\", \"{}\"]", self.0[0].address, self.0[1].address);
        Config::api(format::URL, &endpoints).with(redis.shared(""))
    }
}

pub async fn begin(pod: &Proxy) -> String {
    let answer = pod.rpc("api", request(1, "initialize", json!({"protocolVersion": "2025-11-25"}))).await;
    assert_eq!(answer.status, 200, "{answer:?}");
    answer.header(SESSION).to_owned()
}

pub async fn resume(pod: &Proxy, session: &str) -> Answer {
    pod.rpc("api", tool_call(1, "find", "")).header(SESSION, session).await
}

fn key(session: &str) -> String {
    let hash: String =
        digest(&SHA256, session.as_bytes()).as_ref()[..16].iter().map(|it| format!("{it:02x}")).collect();
    format!("fuseline:v1:session:{}/api:{hash}", format::URL_HASH)
}

#[tokio::test]
async fn another_replica_and_a_restarted_sidecar_find_a_session_at_once() {
    let (redis, servers) = (Redis::start().await, Servers::new());
    let [first, replica] = pods(servers.config(&redis)).await;
    for _ in IDS {
        let session = begin(&first).await;
        assert_eq!(resume(&replica, &session).await.response(1), result(1));
    }
    drop((first, replica));
    let restarted = pod(servers.config(&redis)).await;
    for session in [IDS[1], IDS[1], IDS[0], IDS[0]] {
        assert_eq!(resume(&restarted, session).await.response(1), result(1));
    }
    assert_eq!(resume(&restarted, "unknown").await.reason(), "session_gone");
}

#[tokio::test]
async fn a_route_is_stored_for_a_day_under_a_hash_until_the_session_ends() {
    let (redis, servers) = (Redis::start().await, Servers::new());
    let [first, second] = pods(servers.config(&redis)).await;
    let session = begin(&first).await;
    let owner = servers.0.iter().find(|server| !server.requests().is_empty()).unwrap();
    assert_eq!(redis.keys("*").await, [key(&session)]);
    let route: Value = serde_json::from_str(&redis.run(&["GET", &key(&session)]).await).unwrap();
    assert_eq!(route, json!({"v": 1, "endpoint": owner.address}));
    let life: u32 = redis.run(&["TTL", &key(&session)]).await.parse().unwrap();
    assert!((86_000..=86_400).contains(&life), "{life}");

    assert_eq!(second.call("DELETE", "/api").header(SESSION, &session).await.status, 200);
    assert!(redis.keys("*").await.is_empty());
}

#[tokio::test]
async fn a_route_in_the_first_format_is_understood() {
    let (redis, servers) = (Redis::start().await, Servers::new());
    let key = "fuseline:v1:session:9ceaa3bec2eecc2f/api:3831ec1a7c70e88ae7a2880bde1734af";
    redis.run(&["SET", key, &format!(r#"{{"v":1,"endpoint":"{}"}}"#, servers.0[1].address)]).await;
    assert_eq!(resume(&pod(servers.config(&redis)).await, IDS[1]).await.response(1), result(1));
}

#[tokio::test]
async fn a_route_that_is_malformed_newer_or_to_another_server_is_ignored() {
    let (redis, servers, outsider) = (Redis::start().await, Servers::new(), Upstream::obedient());
    let (pod, key) = (pod(servers.config(&redis)).await, key(IDS[0]));
    let newer = json!({"v": 2, "endpoint": servers.0[0].address}).to_string();
    let elsewhere = json!({"v": 1, "endpoint": outsider.address}).to_string();
    for value in ["", "{", "[]", r#"{"v":1,"endpoint":7}"#, &newer, &elsewhere] {
        redis.run(&["SET", &key, value]).await;
        assert_eq!(resume(&pod, IDS[0]).await.reason(), "session_gone", "{value}");
    }
    redis.run(&["DEL", &key]).await;
    redis.run(&["RPUSH", &key, "a list"]).await;
    for _ in 0..6 {
        assert_eq!(resume(&pod, IDS[0]).await.reason(), "session_gone");
    }
    assert_eq!(pod.state(REDIS_CIRCUIT).await, "CLOSED");
    assert!(outsider.requests().is_empty());
}

#[tokio::test]
async fn routes_live_in_memory_while_redis_is_away() {
    let (redis, servers) = (Redis::start().await, Servers::new());
    let pod = pod(servers.config(&redis)).await;
    let before = begin(&pod).await;
    redis.signal(nix::sys::signal::Signal::SIGKILL);
    for session in [before, begin(&pod).await] {
        assert_eq!(resume(&pod, &session).await.response(1), result(1));
    }
}
