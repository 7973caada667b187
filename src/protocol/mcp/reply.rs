//! The proxy's own JSON-RPC messages.
//!
//! They travel in an HTTP 200 with the request's exact id. Any other status kills some clients'
//! sessions, and a null id hangs them.

use bytes::Bytes;
use http::StatusCode;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::errors::INTERNAL_ERROR;
use super::{Method, Rpc};
use crate::config::{McpReplies, ReplyAs};
use crate::protocol::json::Json;
use crate::protocol::{Problem, Trouble};

pub fn error_message(rpc: &Rpc, problem: &Problem, style: &McpReplies) -> Bytes {
    let mut data = Map::new();
    let mut set = |key: &str, value: Value| data.insert(key.to_owned(), value);
    set("reason", problem.trouble.reason().into());
    set("upstream", problem.upstream.into());
    set("tool_id", problem.subject.map(|tool| tool.name.as_str()).into());
    if let Some((seconds, whole)) = problem.trouble.retry_after() {
        set("retry_after", seconds.into());
        set("retry_after_seconds", whole.into());
    }
    let (code, message) = match problem.trouble {
        Trouble::CircuitOpen { .. } => (style.circuit_open_code, "Circuit breaker open".to_owned()),
        Trouble::RateLimited { .. } | Trouble::Overloaded { .. } => (style.circuit_open_code, problem.message()),
        Trouble::Timeout { limit } => {
            set("timeout_ms", json!(limit.as_millis()));
            let what = if rpc.method == Method::CallTool { "Tool invocation" } else { "Request" };
            (style.timeout_code, format!("{what} timed out after {}ms", limit.as_millis()))
        }
        _ => (INTERNAL_ERROR, problem.message()),
    };
    if style.reply_as == ReplyAs::Error || rpc.method != Method::CallTool {
        return envelope(rpc, "error", &json!({"code": code, "message": message, "data": data}));
    }
    // The model sees only the text, so that must say when to try again.
    let text = if problem.trouble.retry_after().is_some() { problem.message() } else { message };
    complete(rpc, json!({"content": [{"type": "text", "text": text}], "isError": true, "_meta": {"fuseline": data}}))
}

/// A JSON object is the result itself, if it looks like one. Other text is a tool's error, since
/// SDKs refuse any other result that does not fit the tool's output schema.
pub fn fixed_result(rpc: &Rpc, text: &str) -> Option<Bytes> {
    let is_tool = rpc.method == Method::CallTool;
    let is_result =
        |value: &Value| value.is_object() && (!is_tool || value.get("content").is_some_and(Value::is_array));
    let said = || is_tool.then(|| json!({"content": [{"type": "text", "text": text}], "isError": true}));
    let result = serde_json::from_str(text).ok().filter(is_result).or_else(said);
    result.filter(|_| is_tool || rpc.method == Method::Other).map(|result| complete(rpc, result))
}

fn complete(rpc: &Rpc, mut result: Value) -> Bytes {
    if let Some(result) = result.as_object_mut().filter(|_| rpc.stateless) {
        result.entry("resultType").or_insert("complete".into());
        // Lists and reads must say how they may be cached.
        if rpc.method == Method::Other {
            result.entry("ttlMs").or_insert(0.into());
            result.entry("cacheScope").or_insert("private".into());
        }
    }
    envelope(rpc, "result", &result)
}

pub fn with_result(rpc: &Rpc, result: &[u8]) -> Bytes {
    envelope(rpc, "result", &String::from_utf8_lossy(result))
}

/// The JSON-RPC error in the body of an upstream's 5xx, under the request's id.
pub fn own_error(rpc: &Rpc, body: &[u8]) -> Option<Bytes> {
    #[derive(Deserialize)]
    struct Error<'a> {
        #[serde(rename = "code")]
        _code: i64,
        #[serde(borrow)]
        message: &'a RawValue,
    }
    let [Some(_version), Some(error)] = Json::new(body).fields(["jsonrpc", "error"])? else { return None };
    let Error { message, .. } = serde_json::from_slice(error.raw()).ok()?;
    if !error.raw().starts_with(b"{") || !message.get().starts_with('"') {
        return None;
    }
    // The error may be large, so it is copied only once. An event's data must be one line.
    let beginning = format!(r#"{{"jsonrpc":"2.0","id":{},"error":"#, rpc.id);
    let mut reply = [beginning.as_bytes(), error.raw(), b"}"].concat();
    reply.retain(|byte| !matches!(byte, b'\r' | b'\n'));
    Some(reply.into())
}

fn envelope(rpc: &Rpc, key: &str, value: &dyn std::fmt::Display) -> Bytes {
    format!(r#"{{"jsonrpc":"2.0","id":{},"{key}":{value}}}"#, rpc.id).into()
}

/// An error in a 200 would make a client that is discovering fall back to an older revision.
pub fn status_for(rpc: &Rpc) -> StatusCode {
    if rpc.method == Method::Discover { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }
}

pub fn as_event(message: &[u8]) -> Bytes {
    [b"event: message\ndata: ", message, b"\n\n"].concat().into()
}

/// One body from several messages. A message that is an array gives its members.
pub fn join<'a>(messages: impl IntoIterator<Item = &'a [u8]>, is_batch: bool) -> Bytes {
    let members = |message| match Json::new(message).raw() {
        [b'[', members @ .., b']'] => members.trim_ascii(),
        one => one,
    };
    let parts: Vec<_> = messages.into_iter().map(members).filter(|part| !part.is_empty()).collect();
    let joined = parts.join(&b',');
    if is_batch { [b"[", &joined[..], b"]"].concat().into() } else { joined.into() }
}
