//! Credentials and values from the environment show nowhere, and addresses never show in a reply.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::llm::Api;
use crate::support::{Config, Launch, Port, Reply, Upstream, eventually, mcp};

const SECRET: &str = "hush-4f9a1c";

#[tokio::test]
async fn no_failure_puts_a_secret_in_a_reply_a_view_or_the_debug_log() {
    let refusing = Port::reserve();
    let upstreams = [
        ("hung", Upstream::always(Reply::hang())),
        ("reset", Upstream::always(Reply::reset())),
        ("broken", Upstream::always(Reply::status(500))),
        ("limited", Upstream::always(Reply::status(429))),
    ];
    let mut urls = upstreams.iter().map(|(name, upstream)| (*name, upstream.to_string())).collect::<Vec<_>>();
    urls.push(("refusing", refusing.to_string()));
    let config = urls.iter().fold(Config::default(), |config, (name, url)| {
        config.upstream(name, format!("{url}/${{TEST_SECRET}}"), r#"headers: {x-token: "${TEST_SECRET}"}"#)
    });
    let launch = Launch::new(config.with("defaults: {timeouts: {request: 100ms}, breaker: {failure_threshold: 2}}"));
    let mut proxy = launch.env("TEST_SECRET", SECRET).flags(&["--log-level", "debug", "--access-log"]).start().await;

    for (name, url) in &urls {
        let calls = [
            Api::Chat.call(&proxy, name, "small", false),
            proxy.rpc(name, mcp::tool_call(1, "search", "")),
            proxy.get(&format!("/{name}/path?key={SECRET}")),
        ];
        // Three times each: twice to fail, and once to be refused.
        for call in calls.iter().flat_map(|call| [call; 3]) {
            let call = call.clone().header("authorization", format!("Bearer {SECRET}")).header("cookie", SECRET);
            let reply = format!("{:?}", call.await);
            for hidden in [SECRET, url.trim_start_matches("http://"), "os error"] {
                assert!(!reply.contains(hidden), "{hidden} is in {reply}");
            }
        }
    }
    for route in ["/health", "/ready", "/metrics"] {
        assert!(!proxy.admin_get(route).await.text().contains(SECRET), "{route}");
    }
    proxy.signal(Signal::SIGTERM);
    proxy.exit().await;
    assert_eq!(proxy.log().lines().find(|line| line.contains(SECRET)), None);
}

#[tokio::test]
async fn a_configuration_error_does_not_quote_a_value_from_the_environment() {
    for mistake in [
        r#"url: "${TEST_SECRET}""#,
        r#"url: "http://127.0.0.1", timeouts: {request: "${TEST_SECRET}"}"#,
        r#"url: "http://127.0.0.1", protocol: "${TEST_SECRET}""#,
        r#"url: "http://127.0.0.1", critical: "${TEST_SECRET}""#,
        r#"url: "http://127.0.0.1", headers: {x-token: "${TEST_SECRET}\n\0"}"#,
        r#"url: "https://127.0.0.1", tls: {ca_file: "${TEST_SECRET}"}"#,
    ] {
        let proxy = Launch::new(Config::default()).env("TEST_SECRET", SECRET).start().await;
        fs::write(proxy.config_file(), format!("upstreams: {{api: {{{mistake}}}}}")).unwrap();
        proxy.signal(Signal::SIGHUP);
        eventually("the mistake to be logged", async || proxy.log().contains("upstreams.api")).await;
        let shown = proxy.log() + &proxy.health().await.to_string();
        assert!(!shown.contains(SECRET), "{shown}");
    }
}
