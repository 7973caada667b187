//! Only a call that is safe to repeat runs twice, as counted by the servers.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use serde_json::json;

use super::{NO_BREAKER, served_by, with_spare};
use crate::support::mcp::{self, error, event, notification, progress, request, result, tool_call};
use crate::support::{Call, Config, Port, Proxy, Reply, Upstream, each};

const EVERYTHING: &str = "retry: {attempts: 2, backoff: 1ms, budget: 1}, fallback: [{upstream: spare}]";

/// What a server may do after it has begun to run a tool.
fn faults() -> Vec<(&'static str, Reply)> {
    vec![
        ("500", Reply::status(500)),
        ("502", Reply::status(502)),
        ("503", Reply::status(503).header("retry-after", 0)),
        ("429", Reply::status(429).header("retry-after", 0)),
        ("reset", Reply::reset()),
        ("hang", Reply::hang()),
        ("rpc-error", Reply::json(200, error(1, -32603))),
        ("tool-error", Reply::json(200, json!({"jsonrpc": "2.0", "id": 1, "result": {"isError": true}}))),
        ("cut-json", Reply::stream("application/json").send("{\"jsonrpc\"").cut()),
        ("empty-stream", Reply::sse()),
        ("cut-stream", Reply::sse().send(": hello\n\n").cut()),
        ("stalled-stream", Reply::sse().stall()),
        ("cut-after-progress", Reply::sse().send(event(progress())).cut()),
    ]
}

/// Counts by a header, so that calls can share a server and a pooled connection.
fn runs(servers: &[&Upstream], label: &str) -> usize {
    let labelled = servers.iter().flat_map(|server| server.requests()).filter(|it| it.header("x-call") == label);
    // A cancellation carries the headers of the call that it stops.
    labelled.filter(|it| it.json()["method"] != "notifications/cancelled").count()
}

#[tokio::test]
async fn a_tool_not_marked_idempotent_runs_at_most_once_under_every_fault_and_setting() {
    let retry = "retry: {attempts: 4, backoff: 1ms, budget: 1}";
    let settings = [
        ("retry", retry.to_owned()),
        ("upstream", "fallback: [{upstream: spare}]".to_owned()),
        ("local", "fallback: [{cached: 1h}, {respond: Sorry}]".to_owned()),
        ("all", format!("{retry}, fallback: [{{cached: 1h}}, {{upstream: spare}}, {{respond: Sorry}}]")),
        ("overridden", format!("{EVERYTHING}, idempotent: true")),
        // The fault strikes a fallback, which is the first to be reached and has every wish to repeat.
        ("diverted", format!("{retry}, fallback: [{{upstream: eager}}, {{upstream: spare}}]")),
    ];
    each(faults(), async |(fault, reply)| {
        let (server, spare, dead) = (Upstream::always(reply), mcp::server(), Port::reserve());
        let common = "defaults: {timeouts: {request: 400ms}, breaker: {mode: off, count_tool_errors: true}}";
        let eager = format!("{EVERYTHING}, idempotent: true");
        let mut config =
            Config::default().with(common).upstream("spare", &spare, "").upstream("eager", &server, &eager);
        for (name, settings) in &settings {
            let url = if *name == "diverted" { dead.to_string() } else { server.to_string() };
            let off = if *name == "overridden" { "idempotent: false" } else { "" };
            let tools = format!("tools: {{send: {{{off}}}, order: {{match: POST /orders, {off}}}}}");
            config = config.upstream(name, url, &format!("{settings}, {tools}"));
        }
        let proxy = Proxy::start(config).await;
        each(&settings, async |(name, _)| {
            let send = tool_call(1, "send", "");
            let calls = [
                ("session", proxy.rpc_in_session(name, &send)),
                ("stateless", proxy.rpc_stateless(name, send).http2(true)),
                ("rest", proxy.post_json(&format!("/{name}/orders"), "{}")),
            ];
            each(calls, async |(kind, call)| {
                let label = format!("{kind} call with {name} under {fault}");
                call.header("x-call", &label).await;
                let runs = runs(&[&server, &spare], &label);
                assert!(runs <= 1, "a {label} ran {runs} times");
            })
            .await;
        })
        .await;
        assert!(!server.requests().is_empty(), "nothing met {fault}");
    })
    .await;
}

/// Compares how often each call ran on servers that always fail. A retry and a fallback make 3.
async fn assert_runs(settings: &str, rows: impl Fn(&Proxy) -> Vec<(&'static str, Call, usize)>) {
    let (server, spare) = (Upstream::always(Reply::status(500)), Upstream::always(Reply::status(500)));
    let settings = format!("{NO_BREAKER}, {EVERYTHING}, {settings}");
    let proxy = Proxy::start(Config::api(&server, &settings).upstream("spare", &spare, NO_BREAKER)).await;
    let mut wrong = Vec::new();
    for (label, call, expected) in rows(&proxy) {
        call.header("x-call", label).await;
        let runs = runs(&[&server, &spare], label);
        wrong.extend((runs != expected).then(|| format!("{label} ran {runs} times, not {expected}")));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn only_reads_and_idempotent_tools_are_repeated() {
    let tools = "tools: {'get_*': {idempotent: true}, get_paid: {idempotent: false}, \
                 put: {match: PUT /item, idempotent: true}, chat: {match: POST /rooms/*/messages}}";
    assert_runs(tools, |proxy| {
        let rpc = |method| proxy.rpc_in_session("api", request(1, method, json!({})));
        let tool = |name| proxy.rpc("api", tool_call(1, name, ""));
        vec![
            ("GET", proxy.get("/api"), 3),
            ("HEAD", proxy.call("HEAD", "/api"), 3),
            ("OPTIONS", proxy.call("OPTIONS", "/api"), 3),
            ("initialize", rpc("initialize"), 3),
            ("ping", rpc("ping"), 3),
            ("tools/list", rpc("tools/list"), 3),
            ("resources/read", rpc("resources/read"), 3),
            ("marked by a glob", tool("get_user"), 3),
            ("marked route", proxy.call("PUT", "/api/item").body("not JSON"), 3),
            ("unmarked by name", tool("get_paid"), 1),
            ("unmarked", tool("send"), 1),
            ("unknown method", rpc("orders/create"), 1),
            ("POST", proxy.post("/api", "x"), 1),
            ("PUT", proxy.call("PUT", "/api/other").body("x"), 1),
            ("DELETE", proxy.call("DELETE", "/api/item"), 1),
            // These end like Anthropic's path.
            ("route named messages", proxy.post_json("/api/rooms/1/messages", json!({"model": "car"})), 1),
            ("POST to messages", proxy.post_json("/api/sms/messages", json!({"text": "Hi"})), 1),
            ("form to messages", proxy.post("/api/sms/messages", "text=Hi"), 1),
            ("tool at messages", proxy.rpc("api/messages", tool_call(1, "send", "")), 1),
        ]
    })
    .await;
}

#[tokio::test]
async fn idempotent_on_an_upstream_does_not_cover_batches_or_calls_that_may_hide_an_unsafe_tool() {
    assert_runs("idempotent: true, tools: {send: {idempotent: false}}", |proxy| {
        let send = tool_call(1, "send", "").to_string();
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(send.as_bytes()).unwrap();
        let gzip = proxy.post("/api", gzip.finish().unwrap()).header("content-type", "application/json");
        vec![
            ("covered", proxy.rpc("api", tool_call(1, "lookup", "")), 3),
            ("batch", proxy.rpc("api", json!([tool_call(1, "lookup", "")])), 1),
            ("notification", proxy.rpc("api", notification("notifications/initialized", json!({}))), 1),
            ("resumed", proxy.get("/api").header("mcp-session-id", "s").header("last-event-id", "1"), 1),
            ("WebSocket", proxy.get("/api").header("connection", "upgrade").header("upgrade", "websocket"), 1),
            ("compressed", gzip.header("content-encoding", "gzip"), 1),
            ("chunked with no type", proxy.call("POST", "/api").chunk(send), 1),
        ]
    })
    .await;
}

#[tokio::test]
async fn a_reset_on_a_pooled_connection_does_not_count_as_never_sent() {
    let (server, spare) = (mcp::server(), mcp::server());
    let proxy = with_spare(&server, EVERYTHING, &spare).await;
    proxy.use_tool("send", "").await;
    server.answer(Reply::reset());
    assert_eq!(proxy.use_tool("send", "").await.error_code(1), Some(-32603));
    assert_eq!((server.requests().len(), spare.requests().len()), (2, 0));
}

#[tokio::test]
async fn a_tool_that_never_reached_its_server_runs_once_elsewhere() {
    let (dead, spare) = (Port::reserve(), mcp::server());
    let proxy = with_spare(&dead, EVERYTHING, &spare).await;
    for id in 1..=4 {
        let answer = proxy.rpc("api", tool_call(id, "send", "")).await;
        assert_eq!((answer.response(id), served_by(&answer)), (result(id), "spare/tool/send"));
        assert_eq!(spare.requests().len(), id);
    }
    assert_eq!(proxy.state("api").await, "OPEN");
}
