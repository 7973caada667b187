//! What a JSON-RPC error means.
//!
//! MCP's SDKs turn whatever a handler throws into "internal error", so a misspelt name and a dead
//! database have one code. Only the message tells them apart.

use crate::protocol::clue::Meaning::{Mistake, Outage, UnknownName};
use crate::protocol::clue::{Statement, Vocabulary};
use crate::protocol::json::Json;
use crate::protocol::{Clue, Finding, StatusReport};

pub const INTERNAL_ERROR: i32 = -32603;

const ERRORS: Vocabulary = Vocabulary {
    // Parse error, invalid request, no such method, invalid params, no such resource.
    codes: &[(Mistake, &["-32700", "-32600", "-32601", "-32602", "-32002"])],
    messages: &[
        // These are about what the tool or its backend gave back, and not about what it was given.
        (
            Outage,
            &[
                "output validation",
                "output schema",
                "structured content",
                "invalid response",
                "invalid result",
                "parse*response",
                "unmarshal*response",
                "decode*response",
            ],
        ),
        (
            UnknownName,
            &[
                "unknown tool",
                "no such tool",
                "no tool named",
                "tool not found",
                "tool * not found",
                "unknown prompt",
                "no such prompt",
                "no prompt named",
                "prompt not found",
                "prompt * not found",
            ],
        ),
        (
            Mistake,
            &[
                "unknown resource",
                "no such resource",
                "resource not found",
                "resource * not found",
                "unknown task",
                "task not found",
                "method not found",
                "unknown method",
                "error -32601",
                "error -32602",
                "invalid arguments",
                "invalid params",
                "invalid parameters",
                "invalid request parameters",
                "invalid cursor",
                "input validation",
                "validation error* for *arguments",
                "failed to deserialize parameters",
                "unmarshal*arguments",
                "required argument",
                "missing required parameter",
                "is a required property",
                "must have required property",
                // zod's codes, which TypeScript servers send as they are.
                "invalid_type",
                "invalid_enum_value",
                "invalid_value",
                "invalid_string",
                "invalid_format",
                "\"too_small\"",
                "\"too_big\"",
                "unrecognized_keys",
            ],
        ),
    ],
    classes: &[],
};

pub(super) fn classify(error: Json) -> Finding {
    match error.get("code") {
        Some(code) => Finding::RpcError(code.as_f64().map_or(0, |code| code as i32), clue(error)),
        // This is no JSON-RPC error, but something in front of the server answering in its place.
        None => Finding::StreamError(StatusReport { clue: clue(error), ..500.into() }),
    }
}

/// A failure that has a message at most.
pub(super) fn internal(message: Option<Json>) -> Finding {
    let mut statement = Statement::default();
    statement.add_message(&message.and_then(Json::as_str).unwrap_or_default());
    Finding::RpcError(INTERNAL_ERROR, statement.clue(&[&ERRORS]))
}

/// Adds what the JSON-RPC error in a 5xx says to what its status says.
pub fn read_error(by_status: StatusReport, body: &[u8]) -> StatusReport {
    StatusReport { clue: Json::new(body).get("error").and_then(clue), ..by_status }
}

pub(super) fn is_blank(error: Json) -> bool {
    let [code, message] = error.fields(["code", "message"]).unwrap_or_default();
    code.and_then(Json::as_f64).is_none_or(|code| code == 0.0) && !message.is_some_and(Json::has_content)
}

fn clue(error: Json) -> Option<Clue> {
    let [code, message, data] = error.fields(["code", "message", "data"]).unwrap_or([None, Some(error), None]);
    let mut statement = Statement::default();
    if let Some(code) = code {
        statement.add_code(&String::from_utf8_lossy(code.raw()));
    }
    for text in [message, data].into_iter().flatten().filter_map(Json::as_str) {
        statement.add_message(&text);
    }
    statement.clue(&[&ERRORS])
}
