//! An LLM call is sent twice only if the second run does nothing but answer again.

use serde_json::{Value, json};

use crate::support::llm::Api::Responses;
use crate::support::mcp::{self, tool_call};
use crate::support::raw::{Listener, Socket};
use crate::support::{Config, Launch, Port, Proxy, Reply, Upstream, each};

fn with(members: Value) -> Value {
    let mut body = json!({"model": "m", "input": "Hi"});
    body.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    body
}

#[tokio::test]
async fn a_call_with_side_effects_is_not_retried_unless_it_is_idempotent_or_was_turned_away() {
    let background = json!({"background": true});
    let rows = [
        (json!({}), "", Reply::status(500), 2),
        (json!({"tools": [{"type": "function", "name": "f"}]}), "", Reply::status(500), 2),
        (background.clone(), "timeouts: {request: 200ms},", Reply::hang(), 1),
        (background.clone(), "", Reply::status(500), 1),
        (json!({"conversation": "conv_1"}), "", Reply::status(500), 1),
        (json!({"tools": [{"type": "mcp", "server_label": "mail"}]}), "", Reply::reset(), 1),
        (background.clone(), "idempotent: true,", Reply::status(500), 2),
        (background, "", Reply::status(429), 2),
    ];
    each(rows, async |(members, settings, failure, sent)| {
        let upstream = Upstream::always(failure);
        let proxy = Proxy::api(&upstream, &format!("{settings} retry: {{attempts: 2, backoff: 1ms}}")).await;
        proxy.post_json("/api/v1/responses", with(members.clone())).await;
        assert_eq!(upstream.requests().len(), sent, "{members} {settings}");
    })
    .await;
}

async fn answer(server: &mut Socket, request: &Value) {
    server.head().await;
    server.take(request.to_string().len()).await;
    let body = Responses.answer().to_string();
    server.send(format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len())).await;
}

#[tokio::test]
async fn a_call_that_meets_a_closing_connection_is_sent_again_if_that_is_safe() {
    for (members, status) in [(json!({}), 200), (json!({"background": true}), 502)] {
        let upstream = Listener::bind();
        let proxy = Launch::new(Config::api(&upstream, "")).flags(&["--workers", "1"]).start().await;
        let request = with(members);
        let first = proxy.post_json("/api/v1/responses", &request).spawn();
        let mut pooled = upstream.accept().await;
        answer(&mut pooled, &request).await;
        first.await.unwrap();

        let second = proxy.post_json("/api/v1/responses", &request).spawn();
        pooled.head().await;
        drop(pooled);
        if status == 200 {
            answer(&mut upstream.accept().await, &request).await;
        }
        assert_eq!(second.await.unwrap().status, status);
    }
}

#[tokio::test]
async fn a_fallback_keeps_the_headers_that_mirror_a_tools_arguments() {
    let (down, spare) = (Port::reserve(), mcp::server());
    let proxy = Proxy::start(Config::api(&down, "fallback: [{upstream: spare}]").upstream("spare", &spare, "")).await;
    let names = ["mcp-param-project", "mcp-param-author", "mcp-param-key"];
    names.iter().fold(proxy.rpc_stateless("api", tool_call(1, "a", "")), |call, name| call.header(name, "kept")).await;
    assert_eq!(names.map(|name| spare.last().header(name).to_owned()), ["kept"; 3]);
}
