//! Requests that are not for a tool or model, and names that never worked, cannot block those that do.

use serde_json::json;

use super::{chat, tool};
use crate::support::llm::Api::Chat;
use crate::support::mcp::{request, result};
use crate::support::{Proxy, Reply, Upstream, each};

#[tokio::test]
async fn an_mcp_method_that_fails_leaves_the_tools_alone() {
    let rows = [
        ("prompts/get", -32603, "no prompt named summry", false),
        ("resources/read", -32001, "Resource not found", false),
        ("prompts/get", -32603, "the template store is down", true),
        ("resources/read", -32603, "disk failure", true),
        ("completion/complete", -32603, "oops", true),
    ];
    each(rows, async |(method, code, message, opens)| {
        let error = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": code, "message": message}});
        let upstream = Upstream::new(move |it| {
            Reply::json(200, if it.json()["method"] == method { error.clone() } else { result(1) })
        });
        let proxy = Proxy::api(&upstream, "critical: true").await;
        for number in 0..5 {
            proxy.counted(proxy.rpc("api", request(1, method, json!({"name": "summry", "uri": number})))).await;
        }
        let route = if method == "prompts/get" { "prompts/get/summry" } else { method };
        let open = if opens { json!([format!("api/route/{route}")]) } else { json!([]) };
        assert_eq!(proxy.health().await["open_circuits"], open, "{message}");
        assert!(proxy.is_ready().await);
        assert_eq!(tool(&proxy, "a", 0).await.error_code(1), None);
    })
    .await;
}

#[tokio::test]
async fn a_handshake_speaks_for_the_whole_server() {
    let upstream = Upstream::always(Reply::status(500));
    let proxy = Proxy::api(&upstream, "").await;
    for number in 0..5 {
        proxy.counted(proxy.rpc("api", request(1, "initialize", json!({"clientInfo": number})))).await;
    }
    assert_eq!(proxy.health().await["open_circuits"], json!(["api"]));
}

#[tokio::test]
async fn another_route_or_model_that_fails_leaves_chat_alone_whichever_comes_first() {
    let not_found = json!({"error": {"code": "model_not_found", "message": "No channel"}});
    let rows = [
        ("/v1/messages/count_tokens", Reply::status(501)),
        ("/v1/messages/count_tokens", Reply::status(500)),
        ("/v1/files", Reply::status(503)),
        ("/v1/images/generations", Reply::status(503)),
        ("/v1/chat/completions", Reply::json(503, not_found)),
        ("/v1/chat/completions", Reply::status(500)),
    ];
    for chat_first in [false, true] {
        each(rows.clone(), async |(path, failure)| {
            let upstream =
                Upstream::new(move |it| if it.json()["model"] == "m" { Chat.healthy() } else { failure.clone() });
            let proxy = Proxy::api(&upstream, "").await;
            if chat_first {
                proxy.counted(chat(&proxy, "m", 0)).await;
            }
            for number in 0..12 {
                let body = json!({"model": format!("wrong-{}", number % 4), "input": number});
                proxy.counted(proxy.post_json(&format!("/api{path}"), body)).await;
            }
            assert_eq!(chat(&proxy, "m", 1).await.status, 200, "{path}, chat first: {chat_first}");
            assert_eq!(proxy.state("api").await, "CLOSED");
        })
        .await;
    }
}

#[tokio::test]
async fn a_route_blocks_no_model_with_endpoints_or_with_no_circuit_of_its_own() {
    let too_long_for_a_name = format!("/api/{}", vec!["a".repeat(32); 8].join("/"));
    each([(true, "/api/v1/files"), (false, &too_long_for_a_name)], async |(has_endpoints, path)| {
        let upstream = Upstream::new(|it| if it.json()["model"] == "m" { Chat.healthy() } else { Reply::status(503) });
        let endpoints = if has_endpoints { format!("endpoints: ['{}'], ", upstream.address) } else { String::new() };
        let proxy = Proxy::api(&upstream, &format!("{endpoints}protocol: openai")).await;
        for number in 0..5 {
            proxy.counted(proxy.post_json(path, json!({"file": number}))).await;
        }
        assert_eq!(chat(&proxy, "m", 0).await.status, 200, "{path}");
        assert_eq!(proxy.circuit_names().await.iter().any(|name| name.contains("/route/")), has_endpoints);
    })
    .await;
}

#[tokio::test]
async fn calls_that_name_no_model_share_a_circuit_only_within_their_route() {
    let upstream = Upstream::new(|it| if it.target.contains("images") { Reply::status(503) } else { Chat.healthy() });
    let proxy = Proxy::api(&upstream, "").await;
    for number in 0..5 {
        proxy.counted(proxy.post_json("/api/v1/images/generations", json!({"prompt": number}))).await;
    }
    assert_eq!(proxy.post_json("/api/v1/chat/completions", json!({"messages": []})).await.status, 200);
    assert_eq!(proxy.health().await["open_circuits"], json!(["api/model/(default)/images/generations"]));
}

#[tokio::test]
async fn ids_in_paths_share_a_route_that_is_in_no_upstreams_series() {
    let upstream = Upstream::always(Reply::status(500));
    let proxy = Proxy::api(&upstream, "protocol: openai").await;
    for id in ["file-a1", "file-b2", "12345", "550e8400-e29b-41d4", "abc"] {
        proxy.counted(proxy.get(&format!("/api/v1/files/{id}/content"))).await;
    }
    assert_eq!(proxy.circuit_names().await, ["api", "api/route/GET:/v1/files/*/content"]);
    let open = [("route", "GET:/v1/files/*/content"), ("state", "open")];
    assert_eq!(proxy.metric("fuseline_route_state", &open).await, Some(1.0));
    let own = [("upstream", "api"), ("tool", ""), ("model", ""), ("state", "open")];
    assert_eq!(proxy.metric("fuseline_circuit_breaker_state", &own).await, Some(0.0));
}

#[tokio::test]
async fn a_tool_that_kills_its_connection_opens_alone() {
    for warm in [true, false] {
        let upstream = Upstream::new(|it| {
            if it.json()["params"]["name"] == "crash" { Reply::reset() } else { Reply::json(200, result(1)) }
        });
        let proxy = Proxy::api(&upstream, "").await;
        for number in 0..6 {
            if warm {
                assert_eq!(tool(&proxy, "a", number).await.error_code(1), None);
            }
            proxy.counted(tool(&proxy, "crash", number)).await;
        }
        assert_eq!(proxy.health().await["open_circuits"], json!(["api/tool/crash"]), "warm: {warm}");
        assert_eq!(tool(&proxy, "a", 9).await.error_code(1), None);
    }
}
