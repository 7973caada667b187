//! How the outcome of an MCP call counts, including the failures that hide inside a 200.

use serde_json::{Value, json};

use super::INTERNAL_ERROR;
use crate::support::mcp::{error, event, progress, request, result, tool_call};
use crate::support::{Call, Proxy, Reply, assert_verdicts};

fn search(proxy: &Proxy, upstream: &str) -> Call {
    proxy.rpc(upstream, tool_call(1, "search", ""))
}

fn tool_error() -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "result": {"content": [], "isError": true}})
}

/// Checks each response both as JSON and inside a stream. Whatever the verdict, the caller must get it as it was.
async fn assert_responses(settings: &str, rows: &[(Value, &str)]) {
    let replies = rows.iter().enumerate().flat_map(|(row, (response, verdict))| {
        let streamed = Reply::sse().send(event(progress())).send(event(response));
        [(format!("json-{row}"), Reply::json(200, response), *verdict), (format!("sse-{row}"), streamed, *verdict)]
    });
    let answers = assert_verdicts(settings, search, replies).await;
    for (answer, (response, _)) in answers.iter().zip(rows.iter().flat_map(|row| [row, row])) {
        assert_eq!(answer.response(1), *response);
    }
}

#[tokio::test]
async fn only_errors_that_blame_the_server_are_failures() {
    let lookalike = json!({"structuredContent": {"error": {"code": -32603}, "isError": true}, "isError": false});
    let mut rows = vec![
        (result(1), "success"),
        (json!({"jsonrpc": "2.0", "id": 1, "result": lookalike}), "success"),
        (json!({"jsonrpc": "2.0", "id": 1, "result": {"resultType": "input_required"}}), "neutral"),
        (tool_error(), "neutral"),
    ];
    rows.extend([-32603, -32000, -32001, -32003, -32019].map(|code| (error(1, code), "tool: rpc_error")));
    rows.extend([-32002, -32020, -32042, -32600, -32601, -32602, -32700, 500].map(|code| (error(1, code), "neutral")));
    assert_responses("", &rows).await;
}

#[tokio::test]
async fn settings_decide_which_errors_count() {
    let settings = "breaker: {count_tool_errors: true, failure_codes: [-32602], ignored_codes: [-32000]}";
    let rows = [
        (tool_error(), "tool: tool_error"),
        (error(1, -32602), "tool: rpc_error"),
        (error(1, -32000), "neutral"),
        (error(1, -32603), "tool: rpc_error"),
    ];
    assert_responses(settings, &rows).await;
}

#[tokio::test]
async fn a_4xx_is_neutral_and_unchanged_whatever_its_body() {
    let statuses = [400, 401, 404, 429];
    let rows = statuses.map(|status| (format!("status-{status}"), Reply::json(status, error(1, -32603)), "neutral"));
    let answers = assert_verdicts("", search, rows).await;
    assert_eq!(Vec::from_iter(answers.iter().map(|answer| answer.status)), statuses);
}

#[tokio::test]
async fn a_broken_answer_fails_the_narrowest_circuit_and_becomes_an_error_that_the_client_survives() {
    let half_an_event = "event: message\ndata: {\"jsonrpc\":\"2.0\",\"id\":1,\"res";
    let rows = [
        ("status-500", Reply::status(500).body("<h1>Oops</h1>"), "tool: status"),
        ("status-504", Reply::status(504), "tool: status"),
        ("status-502", Reply::status(502), "upstream: status"),
        ("status-503", Reply::json(503, json!({"error": "busy"})), "upstream: status"),
        ("reset", Reply::reset(), "upstream: reset, tool: reset"),
        ("cut-json", Reply::stream("application/json").send(r#"{"jsonrpc":"2.0","#).cut(), "tool: cut_stream"),
        ("cut-stream", Reply::sse().send(event(progress())).cut(), "tool: cut_stream"),
        ("cut-event", Reply::sse().send(event(progress())).send(half_an_event).cut(), "tool: cut_stream"),
        ("ended-in-an-event", Reply::sse().send(half_an_event), "tool: cut_stream"),
        ("ended-early", Reply::sse().send(event(progress())), "tool: cut_stream"),
        ("answered-another", Reply::sse().send(event(result(2))), "tool: cut_stream"),
        ("asked-with-the-same-id", Reply::sse().send(event(request(1, "ping", json!({})))), "tool: cut_stream"),
    ];
    for answer in assert_verdicts("", search, rows).await {
        assert_eq!(answer.error_code(1), INTERNAL_ERROR, "{answer:?}");
    }
}

#[tokio::test]
async fn a_failure_of_a_call_that_names_no_tool_is_its_routes() {
    let rows = [
        ("error", Reply::json(200, error(1, -32603)), "route: rpc_error"),
        ("status", Reply::status(500), "route: status"),
        ("cut", Reply::sse().send(": hello\n\n").cut(), "route: cut_stream"),
    ];
    assert_verdicts("", |proxy, upstream| proxy.rpc(upstream, request(1, "tools/list", json!({}))), rows).await;
}

#[tokio::test]
async fn events_are_read_whatever_their_line_endings_and_however_they_are_split() {
    let mut rows = Vec::new();
    for (outcome, member, verdict) in
        [("result", r#""result":{"text":"é"}"#, "success"), ("error", r#""error":{"code":-32603}"#, "tool: rpc_error")]
    {
        let stream = format!(
            "\u{feff}: hi\n\nevent:message\ndata:{{\"jsonrpc\":\"2.0\",\ndata: {member},\n: mid\ndata: \"id\":1}}\n\n"
        );
        for (name, ending) in [("lf", "\n"), ("crlf", "\r\n"), ("cr", "\r")] {
            let stream = stream.replace('\n', ending);
            rows.push((format!("{outcome}-{name}-split"), Reply::sse().bytewise(&stream), verdict));
            rows.push((format!("{outcome}-{name}"), Reply::sse().send(stream), verdict));
        }
    }
    assert_verdicts("", search, rows).await;
}

#[tokio::test]
async fn the_stateless_revision_is_judged_alike() {
    let rows = [
        ("result", Reply::sse().send(event(result(1))), "success"),
        ("error", Reply::json(200, error(1, -32603)), "tool: rpc_error"),
        // This revision cannot resume, so an event id excuses nothing.
        ("ended-early", Reply::sse().send("id: 1\n").send(event(progress())), "tool: cut_stream"),
    ];
    assert_verdicts("", |proxy, upstream| proxy.rpc_stateless(upstream, tool_call(1, "search", "")), rows).await;
}
