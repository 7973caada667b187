//! How the outcome of a plain HTTP call counts.

use crate::support::{Call, Port, Proxy, Reply, assert_verdicts};

fn get(proxy: &Proxy, upstream: &str) -> Call {
    proxy.get(&format!("/{upstream}"))
}

fn status_row(status: u16, verdict: &str) -> (String, Reply, &str) {
    (format!("status-{status}"), Reply::status(status).body("from the upstream"), verdict)
}

#[tokio::test]
async fn server_errors_are_failures_and_client_errors_are_neutral_and_both_pass_unchanged() {
    let rows = [
        (200, "success"),
        (302, "success"),
        (400, "neutral"),
        (401, "neutral"),
        (404, "neutral"),
        (408, "neutral"),
        (429, "neutral"),
        (500, "upstream: status"),
        (502, "upstream: status"),
        (503, "upstream: status"),
        (504, "upstream: status"),
    ];
    let answers = assert_verdicts("", get, rows.map(|(status, verdict)| status_row(status, verdict))).await;
    for (answer, (status, _)) in answers.iter().zip(rows) {
        assert_eq!((answer.status, &*answer.text(), answer.reason()), (status, "from the upstream", ""));
    }
}

#[tokio::test]
async fn failure_statuses_and_ignored_statuses_override_the_table() {
    let rows = [(429, "upstream: status"), (404, "neutral"), (501, "neutral"), (500, "upstream: status")];
    let settings = "breaker: {failure_statuses: [429], ignored_statuses: [501]}";
    assert_verdicts(settings, get, rows.map(|(status, verdict)| status_row(status, verdict))).await;
}

#[tokio::test]
async fn a_broken_connection_is_a_failure() {
    let rows = [
        ("reset", Reply::reset(), "upstream: reset"),
        ("chunked", Reply::status(200).send("half").cut(), "upstream: cut_stream"),
        ("short", Reply::status(200).header("content-length", 99).send("half").cut(), "upstream: cut_stream"),
    ];
    let answers = assert_verdicts("", get, rows).await;
    assert_eq!((answers[0].status, answers[0].reason()), (502, "unreachable"));
    assert!(answers[1].aborted && answers[2].aborted, "{answers:?}");
}

#[tokio::test]
async fn a_refused_connection_is_a_failure() {
    let port = Port::reserve();
    let proxy = Proxy::api(&port, "").await;
    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.reason(), answer.header("x-fuseline-circuit")), (502, "unreachable", "api"));
    assert_eq!(proxy.verdict("api").await, "upstream: connect");
}
