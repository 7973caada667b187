//! What identifies a call to one upstream never reaches another.

use super::{FRAGILE, TO_SPARE, served_by};
use crate::support::llm::Api::{Chat, Gemini};
use crate::support::mcp::{self, tool_call};
use crate::support::{Call, Config, Port, Proxy, Received, Reply, Upstream};

const HEADERS: [&str; 12] = [
    "authorization",
    "api-key",
    "x-api-key",
    "x-goog-api-key",
    "cookie",
    "x-amz-security-token",
    "x-client-secret",
    "x-password",
    "x-credential",
    "x-signature",
    "openai-organization",
    "openai-project",
];

fn with_credentials(call: Call) -> Call {
    HEADERS.iter().fold(call, |call, name| call.header(name, "private")).header("x-trace", "kept")
}

fn healthy(request: &Received) -> Reply {
    match &request.target {
        target if target.contains("/chat/") => Chat.healthy(),
        target if target.contains(":generateContent") => Gemini.healthy(),
        _ => Reply::json(200, mcp::result(1)),
    }
}

fn assert_nothing_private(upstream: &Upstream) {
    for request in upstream.requests() {
        let seen = format!("{} {:?}", request.target, request.headers);
        assert!(!seen.contains("private"), "{seen}");
        assert_eq!(request.header("x-trace"), "kept");
    }
}

#[tokio::test]
async fn another_upstream_gets_only_its_own_headers() {
    let (upstream, spare) = (Upstream::always(Reply::status(503)), Upstream::new(healthy));
    let settings = format!("{FRAGILE}, idempotent: true, headers: {{x-tenant: private, api-key: private}}, {TO_SPARE}");
    let config = Config::api(&upstream, &settings).upstream("spare", &spare, "headers: {api-key: spare}");
    let proxy = Proxy::start(config).await;
    let calls = [
        proxy.get("/api/items"),
        proxy.get("/api/items").http2(true),
        Chat.call(&proxy, "api", "big", false),
        Gemini.call(&proxy, "api", "big", false),
        proxy.rpc_stateless("api", tool_call(1, "lookup", "")),
        proxy.rpc("api", tool_call(1, "lookup", "")).header("mcp-session-id", "private"),
    ];
    // The later rounds meet an open circuit, which is another way to the same step.
    for call in calls.iter().chain(&calls) {
        let answer = with_credentials(call.clone()).await;
        assert!(served_by(&answer).starts_with("spare"), "{answer:?}");
        assert_eq!(spare.last().header("api-key"), "spare");
    }
    assert_eq!(proxy.state("api").await, "OPEN");
    assert_eq!(upstream.last().header("authorization"), "private");
    assert_nothing_private(&spare);
}

#[tokio::test]
async fn credentials_in_a_query_stay_behind() {
    let (dead, spare) = (Port::reserve(), Upstream::echo());
    let config = Config::api(format!("{dead}/v1?code=private"), TO_SPARE);
    let proxy = Proxy::start(config.upstream("spare", format!("{spare}/v2?code=spare"), "")).await;
    for (query, kept) in [
        ("", ""),
        ("?key=private", ""),
        ("?alt=sse&API_KEY=private&page=2", "&alt=sse&page=2"),
        ("?access_token=private&X-Amz-Signature=private&q=key", "&q=key"),
        ("?%6Bey=private&key=private", ""),
    ] {
        assert_eq!(served_by(&proxy.get(&format!("/api/items{query}")).await), "spare");
        assert_eq!(spare.last().target, format!("/v2/items?code=spare{kept}"));
    }
}

#[tokio::test]
async fn no_upstream_in_a_chain_sees_the_credentials_of_one_before_it() {
    let (first, second, third) = (Port::reserve(), Upstream::always(Reply::status(500)), Upstream::echo());
    let config = Config::api(&first, TO_SPARE)
        .upstream("spare", format!("{second}/?code=private"), "headers: {x-id: private}, fallback: [{upstream: last}]")
        .upstream("last", &third, "");
    let proxy = Proxy::start(config).await;
    assert_eq!(served_by(&with_credentials(proxy.get("/api/items?key=private")).await), "last");
    assert_eq!((second.last().header("x-id"), second.last().header("authorization")), ("private", ""));
    assert_nothing_private(&third);
}

#[tokio::test]
async fn a_later_step_on_the_first_upstream_has_the_callers_credentials_again() {
    let upstream = Upstream::new(|it| if it.json()["model"] == "big" { Reply::status(500) } else { Chat.healthy() });
    let spare = Upstream::always(Reply::status(500));
    let config = Config::api(&upstream, "models: {big: {fallback: [{upstream: spare}, {model: small}]}}");
    let proxy = Proxy::start(config.upstream("spare", &spare, "headers: {x-id: spare}")).await;
    assert_eq!(served_by(&with_credentials(Chat.call(&proxy, "api", "big", false)).await), "api/model/small");
    assert_eq!((upstream.last().header("authorization"), upstream.last().header("x-id")), ("private", ""));
    assert_nothing_private(&spare);
}
