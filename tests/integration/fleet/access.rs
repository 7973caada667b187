//! Reaching a Redis that asks for a password or for TLS.

use super::*;
use crate::support::Launch;
use crate::support::tls::Authority;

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
