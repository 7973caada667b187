//! Reaching a Redis that asks for a password or for TLS.

use super::sessions::{Servers, begin, resume};
use super::*;
use crate::support::Launch;
use crate::support::tls::{Authority, Pem};

const PASSWORD: &str = "correct-horse";

async fn assert_silent_on(password: &str, pod: &Proxy) {
    for said in [pod.log(), pod.admin_get("/health").await.text(), pod.admin_get("/metrics").await.text()] {
        assert!(!said.contains(password), "{said}");
    }
}

#[tokio::test]
async fn the_password_comes_from_the_url_the_file_or_the_environment_and_is_never_shown() {
    let flags = ["--requirepass", PASSWORD, "--user", "proxy", "on", ">correct-horse-2", "~*", "&*", "+@all"];
    let (redis, upstream) = (Redis::with(&flags, None).await, Upstream::obedient());
    let launch =
        |shared: String| Launch::new(upstreams(&upstream, FRAGILE).with(shared)).flags(&["--log-level", "debug"]);
    let as_user = |user: &str, settings: &str| redis.shared(settings).replace("//", &format!("//{user}@"));
    let launches = [
        launch(as_user(&format!(":{PASSWORD}"), "")),
        launch(as_user("proxy:correct-horse-2", "")),
        launch(as_user(":outdated", &format!("password: {PASSWORD}"))),
        launch("shared: {timeout: 5s}".to_owned())
            .env("FUSELINE_REDIS", format!("redis://127.0.0.1:{}", redis.port))
            .env("FUSELINE_REDIS_PASSWORD", PASSWORD),
    ];
    let fleet = join_all(launches.map(Launch::start)).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;
    for pod in &fleet {
        assert_silent_on(PASSWORD, pod).await;
    }
}

#[tokio::test]
async fn a_wrong_password_is_reported_without_being_shown_and_fails_no_call() {
    let (redis, upstream) = (Redis::with(&["--requirepass", PASSWORD], None).await, Upstream::obedient());
    let shared = redis.shared("breaker: {failure_threshold: 1}").replace("//", "//:mistaken-horse@");
    let pod = Launch::new(upstreams(&upstream, "").with(shared)).flags(&["--log-level", "debug"]).start().await;
    pod.reaches(REDIS_CIRCUIT, "OPEN").await;
    pod.logged("Redis failed").await;
    pod.draw("api", &[200]).await;
    assert_silent_on("mistaken-horse", &pod).await;
}

#[tokio::test]
async fn a_rejected_url_does_not_show_its_password() {
    let (code, said) =
        Launch::new(Config::default().with("shared: {redis: \"http://:correct-horse@127.0.0.1\"}")).output().await;
    assert!(code != Some(0) && said.contains("shared.redis") && !said.contains(PASSWORD), "{said}");
}

#[tokio::test]
async fn pods_share_over_tls_only_with_a_server_that_they_trust() {
    let (authority, upstream) = (Authority::generate(), Upstream::obedient());
    let (redis, identity) = (Redis::with(&[], Some(&authority)).await, authority.issue("pod"));
    let start = async |trusted: &Authority| {
        let tls = "tls: {ca_file: ca.pem, cert_file: cert.pem, key_file: key.pem}";
        let launch =
            Launch::new(upstreams(&upstream, FRAGILE).with(redis.shared(tls).replace("redis://", "rediss://")));
        let launch = launch.file("ca.pem", trusted.pem()).file("cert.pem", identity.certificate.pem());
        launch.file("key.pem", identity.key.serialize_pem()).start().await
    };
    let fleet = [start(&authority).await, start(&authority).await];
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "OPEN").await;

    let wary = start(&Authority::generate()).await;
    let failure = wary.logged("Redis failed").await;
    assert!(failure["error"].as_str().unwrap().contains("certificate"), "{failure}");
    wary.draw("api", &[200]).await;
}

#[tokio::test]
async fn redis_is_trusted_by_its_own_certificate_as_an_upstream_is() {
    let upstream = Upstream::obedient();
    let start = async |redis: &Redis, host: &str, trusted: &Pem| {
        let shared = redis.shared("tls: {ca_file: ca.pem}").replace("redis://127.0.0.1", &format!("rediss://{host}"));
        Launch::new(upstreams(&upstream, FRAGILE).with(shared)).file("ca.pem", &trusted.certificate).start().await
    };
    for arguments in ["-subj /CN=localhost", "-subj /CN=redis -addext subjectAltName=DNS:localhost"] {
        let own = Pem::self_signed(arguments);
        let redis = Redis::presenting(&own).await;
        let fleet = [start(&redis, "localhost", &own).await, start(&redis, "localhost", &own).await];
        fleet[0].draw("api", &[503]).await;
        all_reach(&fleet, "api", "OPEN").await;

        for (host, trusted) in [("127.0.0.1", &own), ("localhost", &Pem::self_signed(arguments))] {
            let failure = start(&redis, host, trusted).await.logged("Redis failed").await;
            assert!(failure["error"].as_str().unwrap().contains("certificate"), "{failure}");
        }
    }
}

#[tokio::test]
async fn the_manuals_acl_rules_allow_all_that_pods_share() {
    let rules = include_str!("../../../docs/fleet.md").split("```").find(|block| block.starts_with("text\n~"));
    let (redis, upstream, servers) = (Redis::start().await, Upstream::obedient(), Servers::new());
    let mut user = vec!["ACL", "SETUSER", "proxy", "on", ">correct-horse"];
    user.extend(rules.unwrap().split_whitespace().skip(1));
    assert_eq!(redis.run(&user).await, "OK");
    let address = format!("127.0.0.1:{}", redis.port);
    let as_user = |config: Config| config.to_string().replace(&address, &format!("proxy:{PASSWORD}@{address}/1"));

    let settings = format!("{BRIEF}, rate_limit: {{requests: 2, per: 1h}}");
    let fleet: [_; 2] = pods(as_user(upstreams(&upstream, &settings).with(redis.shared("")))).await;
    fleet[0].draw("api", &[503]).await;
    all_reach(&fleet, "api", "HALF_OPEN").await;
    probe(&fleet[1], 200).await;
    all_reach(&fleet, "api", "CLOSED").await;
    assert_eq!(fleet[0].get("/api/200").await.status, 429);
    catch_up(&fleet[0], &fleet[1]).await;

    let [first, second] = pods(as_user(servers.config(&redis))).await;
    let session = begin(&first).await;
    assert_eq!(resume(&second, &session).await.status, 200);
    assert_eq!(second.call("DELETE", "/api").header("mcp-session-id", &session).await.status, 200);
    assert_eq!(redis.run(&["ACL", "LOG"]).await, "");
}
