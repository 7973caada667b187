//! MCP messages, a client's calls and a small server.

use std::fmt::Display;

use serde_json::{Value, json};

use super::{Answer, Call, Proxy, Reply, Upstream};

pub const STATELESS: &str = "2026-07-28";

pub fn request(id: impl Into<Value>, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "method": method, "params": params})
}

pub fn notification(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "method": method, "params": params})
}

/// `act` tells [`server`] what to do.
pub fn tool_call(id: impl Into<Value>, tool: &str, act: &str) -> Value {
    request(id, "tools/call", json!({"name": tool, "arguments": {"act": act}, "_meta": {"progressToken": "p"}}))
}

pub fn result(id: impl Into<Value>) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "result": {"content": [{"type": "text", "text": "done"}]}})
}

pub fn error(id: impl Into<Value>, code: i64) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "error": {"code": code, "message": "from the server"}})
}

pub fn progress() -> Value {
    notification("notifications/progress", json!({"progressToken": "p", "progress": 1}))
}

pub fn event(message: impl Display) -> String {
    format!("event: message\ndata: {message}\n\n")
}

/// Acts on a tool call's `act`: `fail` is an internal error, `hang` hangs, and a number is that HTTP status.
/// Every other request succeeds.
pub fn server() -> Upstream {
    Upstream::new(|received| {
        let message = received.json();
        let id = message["id"].clone();
        match message["params"]["arguments"]["act"].as_str().unwrap_or_default() {
            _ if id.is_null() || message["method"].is_null() => Reply::status(202),
            "fail" => Reply::json(200, error(id, -32603)),
            "hang" => Reply::hang(),
            act => act.parse().map_or_else(|_| Reply::json(200, result(id)), Reply::status),
        }
    })
}

impl Proxy {
    pub fn rpc(&self, upstream: &str, message: impl Display) -> Call {
        self.post_json(&format!("/{upstream}"), message).header("accept", "application/json, text/event-stream")
    }

    /// A message within a session of the last revision that has them.
    pub fn rpc_in_session(&self, upstream: &str, message: impl Display) -> Call {
        self.rpc(upstream, message).header("mcp-protocol-version", "2025-11-25").header("mcp-session-id", "session-1")
    }

    /// A request as the stateless revision sends it.
    pub fn rpc_stateless(&self, upstream: &str, mut message: Value) -> Call {
        message["params"]["_meta"]["io.modelcontextprotocol/protocolVersion"] = STATELESS.into();
        let call = self.rpc(upstream, &message).header("mcp-protocol-version", STATELESS);
        let call = call.header("mcp-method", message["method"].as_str().unwrap());
        message["params"]["name"].as_str().into_iter().fold(call, |call, name| call.header("mcp-name", name))
    }

    /// Calls a tool of the upstream `api`, with id 1, and waits for the verdict.
    pub async fn use_tool(&self, tool: &str, act: &str) -> Answer {
        self.counted(self.rpc("api", tool_call(1, tool, act))).await
    }
}

impl Answer {
    /// The JSON-RPC messages that a client would find, in JSON or in an event stream, with batches flattened.
    pub fn messages(&self) -> Vec<Value> {
        assert!(self.status == 200 && !self.aborted, "an MCP client would not survive {self:?}");
        let bodies = if self.header("content-type").starts_with("text/event-stream") {
            let events = self.events().into_iter();
            events.filter(|event| ["", "message"].contains(&&*event.name)).map(|event| event.json()).collect()
        } else {
            assert!(self.header("content-type").starts_with("application/json"), "{self:?}");
            vec![self.json()]
        };
        bodies.into_iter().flat_map(|body| body.as_array().cloned().unwrap_or_else(|| vec![body])).collect()
    }

    /// The one response to the request `id`.
    pub fn response(&self, id: impl Into<Value>) -> Value {
        let id = id.into();
        let mut found = self.messages();
        found.retain(|message| message["id"] == id && message["method"].is_null());
        assert_eq!(found.len(), 1, "responses to {id} in {self:?}");
        assert_eq!(found[0]["jsonrpc"], "2.0");
        found.remove(0)
    }

    /// The code of the error that answers the request `id`, or `None` for a result.
    pub fn error_code(&self, id: impl Into<Value>) -> Option<i64> {
        self.response(id)["error"]["code"].as_i64()
    }
}
