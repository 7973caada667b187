//! A tool that answers with a task is judged by how the task ends, and the task stays on its server.

use serde_json::{Value, json};

use super::tool;
use crate::support::mcp::{error, request};
use crate::support::{Answer, Config, Port, Proxy, Reply, Upstream, each};

fn with_result(result: Value) -> Reply {
    Reply::json(200, json!({"jsonrpc": "2.0", "id": 1, "result": result}))
}

/// Names each task after itself and the call's number, and reports `status` for its own.
fn server(name: &'static str, status: &'static str) -> Upstream {
    Upstream::new(move |it| {
        let params = it.json()["params"].take();
        match (it.json()["method"].as_str().unwrap(), params["taskId"].as_str()) {
            (_, None) => {
                let id = format!("{name}-{}", params["arguments"]["number"]);
                with_result(json!({"resultType": "task", "taskId": id, "status": "working"}))
            }
            (_, Some(id)) if !id.starts_with(name) => Reply::json(200, error(1, -32602)),
            ("tasks/result", _) => Reply::json(200, error(1, -32603)),
            (_, Some(id)) => with_result(json!({"taskId": id, "status": status})),
        }
    })
}

async fn start(proxy: &Proxy, number: usize) -> Value {
    proxy.counted(tool(proxy, "a", number)).await.response(1)["result"]["taskId"].take()
}

async fn ask(proxy: &Proxy, method: &str, task: &Value) -> Answer {
    proxy.rpc_stateless("api", request(1, method, json!({"taskId": task}))).await
}

#[tokio::test]
async fn the_end_of_a_task_is_its_tools_verdict_once() {
    let rows = [
        ("tasks/get", "failed", ("OPEN", 5, 0)),
        ("tasks/result", "working", ("OPEN", 5, 0)),
        ("tasks/get", "completed", ("CLOSED", 0, 5)),
        ("tasks/get", "cancelled", ("CLOSED", 0, 0)),
        ("tasks/get", "working", ("CLOSED", 0, 0)),
    ];
    each(rows, async |(method, status, (state, failures, successes))| {
        let upstream = server("only", status);
        let proxy = Proxy::api(&upstream, "").await;
        for number in 0..5 {
            let task = start(&proxy, number).await;
            ask(&proxy, method, &task).await;
            ask(&proxy, method, &task).await;
        }
        let circuit = proxy.circuit("api/tool/a").await;
        let counts = circuit["failure_count"] == failures && circuit["success_count"] == successes;
        assert!(circuit["state"] == state && counts, "{method} {status}: {circuit}");
    })
    .await;
}

#[tokio::test]
async fn every_poll_reaches_the_endpoint_that_has_the_task() {
    let [one, two] = ["one", "two"].map(|name| server(name, "working"));
    let proxy = Proxy::api("http://tasks.test", &format!("endpoints: ['{}', '{}']", one.address, two.address)).await;
    for number in 0..4 {
        let task = start(&proxy, number).await;
        for method in ["tasks/get", "tasks/get", "tasks/update", "tasks/cancel"] {
            assert_eq!(ask(&proxy, method, &task).await.error_code(1), None, "{method} {task}");
        }
    }
    assert!(!one.requests().is_empty() && !two.requests().is_empty());
}

#[tokio::test]
async fn a_task_that_a_fallback_made_is_polled_there() {
    let (down, spare) = (Port::reserve(), server("spare", "working"));
    let proxy = Proxy::start(Config::api(&down, "fallback: [{upstream: spare}]").upstream("spare", &spare, "")).await;
    let task = start(&proxy, 0).await;
    let home = Upstream::on(down, Reply::json(200, error(1, -32602)));
    assert_eq!(ask(&proxy, "tasks/get", &task).await.error_code(1), None);
    assert!(home.requests().is_empty());
}
