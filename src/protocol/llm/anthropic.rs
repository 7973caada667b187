//! Anthropic's Messages API.

use bytes::Bytes;
use serde_json::json;

use super::{Api, MODEL, Needs, Operation, Saying, errors, event_stream, json_reply, openai};
use crate::config::Protocol;
use crate::protocol::clue::Meaning::{Account, Mistake, Outage};
use crate::protocol::clue::Vocabulary;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Signal};

pub const API: Api = Api {
    protocol: Protocol::Anthropic,
    also_serves: &[Protocol::Openai],
    operations: &[Operation::new("/messages").needs(Needs::Model), Operation::new("/v1/complete").needs(Needs::Model)],
    read_path: |_| Some(MODEL),
    read_event,
    read_answer,
    errors: ERRORS,
    has_side_effects,
    error_body: openai::error_body,
    add_error_headers: |_, _| {},
    error_event: "event: error\n",
    keep_alive: super::COMMENT,
    say,
};

const ERRORS: Vocabulary = Vocabulary {
    codes: &[
        (Mistake, &["request_too_large", "document_text_limit_exceeded", "image_dimensions_too_large"]),
        (Account, &["billing_error", "linked_billing_required", "organization_on_hold", "user_profile_not_billable"]),
    ],
    messages: &[
        (Mistake, &["prompt is too long", "exceed context limit", "blocked by content filtering"]),
        (
            Account,
            &["credit balance is too low", "reached your specified*usage limits", "organization has been disabled"],
        ),
    ],
    classes: &[(Outage, &["overloaded_error"]), (Account, &["rate_limit_error"])],
};

/// How the types of the tools that the caller runs begin. The provider runs any other.
const CLIENT_TOOLS: [&str; 7] = ["custom", "bash_", "text_editor_", "computer_", "browser_", "memory_", "wait_"];

fn read_event(event: &Event) -> Option<Signal> {
    let data = Json::new(&event.data);
    let unnamed = if event.name.is_empty() { data.get("type").and_then(Json::as_str) } else { None };
    let member = |outer, inner| data.get(outer)?.get(inner);
    Some(match unnamed.as_ref().map_or(event.name, |kind| kind.as_bytes()) {
        b"message_start" => Signal::Preamble,
        b"content_block_start" => match member("content_block", "type").map(Json::raw) {
            Some(b"\"thinking\"" | b"\"redacted_thinking\"" | b"\"compaction\"") => Signal::Thinking,
            _ => Signal::Preamble,
        },
        b"content_block_delta" => Signal::Token,
        b"content_block_stop" => Signal::BlockEnd,
        b"message_delta" => {
            member("delta", "stop_reason").and_then(errors::in_reason).map_or(Signal::BlockEnd, Signal::End)
        }
        b"message_stop" => Signal::End(Finding::Answered),
        b"error" => Signal::End(errors::within(data).unwrap_or_else(|| errors::flat(data))),
        _ => return None,
    })
}

/// An empty `content` with a stop reason is how a model says nothing, and is an answer.
fn read_answer(operation: &Operation, answer: Json) -> Option<Finding> {
    let [kind, content, stop_reason] = answer.fields(["type", "content", "stop_reason"])?;
    if let Some(reason) = stop_reason.filter(|reason| reason.has_content()) {
        return errors::in_reason(reason);
    }
    let is_message = kind.is_some_and(|kind| kind.raw() == b"\"message\"");
    let is_empty = operation.path == "/messages" && !answer.has_content();
    if is_empty || (is_message && !content.is_some_and(Json::has_content)) {
        return Some(Finding::NoAnswer("no content"));
    }
    None
}

fn has_side_effects(request: Json) -> bool {
    let [tools, stateful @ ..] = request.fields(["tools", "mcp_servers", "container", "thread"]).unwrap_or_default();
    let is_providers = |tool: Json| {
        let kind = tool.get("type").and_then(Json::as_str);
        kind.is_some_and(|kind| !CLIENT_TOOLS.iter().any(|client| kind.starts_with(client)) && kind != "function")
    };
    stateful.into_iter().flatten().any(Json::has_content) || tools.is_some_and(|tools| tools.any_element(is_providers))
}

fn say(&Saying { text, model, streams, .. }: &Saying) -> Option<(&'static str, Bytes)> {
    let usage = json!({"input_tokens": 0, "output_tokens": 0});
    let message = |content, stop: Option<&str>| {
        json!({
            "id": "msg_fuseline", "type": "message", "role": "assistant", "model": model,
            "content": content, "stop_reason": stop, "stop_sequence": null, "usage": usage,
        })
    };
    if !streams {
        return json_reply(&message(json!([{"type": "text", "text": text}]), Some("end_turn")));
    }
    let events = [
        json!({"type": "message_start", "message": message(json!([]), None)}),
        json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
        json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": text}}),
        json!({"type": "content_block_stop", "index": 0}),
        json!({"type": "message_delta", "delta": {"stop_reason": "end_turn", "stop_sequence": null}, "usage": usage}),
        json!({"type": "message_stop"}),
    ];
    event_stream(events, "")
}
