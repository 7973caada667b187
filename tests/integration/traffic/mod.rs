//! What real servers and clients do, with built-in settings unless a test says otherwise.

mod accounts;
mod callers;
mod early_probes;
mod explained;
mod healthy;
mod inference;
mod keep_alive;
mod mistakes;
mod no_answers;
mod repeats;
mod side_traffic;
mod tasks;

use std::io::Read;

use serde_json::json;

use crate::support::mcp::request;
use crate::support::{Call, Proxy};

/// A chat call that differs from every other `number`'s, so that no exception for one request applies.
fn chat(proxy: &Proxy, model: &str, number: usize) -> Call {
    let messages = json!([{"role": "user", "content": format!("Question {number}")}]);
    proxy.post_json("/api/v1/chat/completions", json!({"model": model, "messages": messages}))
}

/// As [`chat`], for a tool.
fn tool(proxy: &Proxy, name: &str, number: usize) -> Call {
    proxy.rpc("api", request(1, "tools/call", json!({"name": name, "arguments": {"number": number}})))
}

fn gzip(plain: &str) -> Vec<u8> {
    let mut packed = Vec::new();
    flate2::read::GzEncoder::new(plain.as_bytes(), flate2::Compression::fast()).read_to_end(&mut packed).unwrap();
    packed
}

async fn assert_nothing_failed(proxy: &Proxy) {
    let health = proxy.health().await;
    for (name, circuit) in health["breakers"].as_object().unwrap() {
        assert!(circuit["last_failure_reason"].is_null(), "{name}: {circuit}");
    }
}
