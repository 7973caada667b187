//! An MCP server and an LLM provider in miniature, with faults that can be switched on.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::http::json_response;
use crate::http::{Caller, Service};

#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub tool_broken: bool,
    pub model_stalled: bool,
    pub server_down: bool,
}

pub struct Servers(pub Arc<Mutex<Faults>>);

impl Service for Servers {
    async fn call(&self, caller: &mut Caller) {
        let request: Value =
            serde_json::from_slice(&caller.collect(1 << 20).await.unwrap_or_default()).unwrap_or_default();
        let (faults, text) = (*self.0.lock(), |pointer| request.pointer(pointer).and_then(Value::as_str));
        let answer = |key: &str, value| {
            json_response(StatusCode::OK, json!({"jsonrpc": "2.0", "id": request.get("id"), key: value}).to_string())
        };
        tokio::time::sleep(Duration::from_millis(fastrand::u64(15..45))).await;
        let response = match (text("/model"), text("/params/name")) {
            (Some("big-model"), _) if faults.model_stalled => return caller.body.hung_up().await,
            (Some(model), _) => completion(model),
            _ if faults.server_down => json_response(StatusCode::SERVICE_UNAVAILABLE, ""),
            (_, Some("lookup")) if faults.tool_broken => {
                answer("error", json!({"code": -32603, "message": "Index is corrupt"}))
            }
            _ => answer("result", json!({"content": [{"type": "text", "text": "3 results"}]})),
        };
        caller.reply.send(response).await;
    }
}

fn completion(model: &str) -> Response<Bytes> {
    let chunk = json!({"choices": [{"index": 0, "delta": {"content": format!("Hello from {model}")}, "finish_reason": "stop"}]});
    let mut response = Response::new(format!("data: {chunk}\n\ndata: [DONE]\n\n").into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    response
}
