//! Anthropic's Messages API.

use serde_json::json;

use super::{Api, JSON, Operation, Saying, errors, event_stream, openai};
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Signal};

pub static API: Api = Api {
    protocol: Protocol::Anthropic,
    recognise: |path| path.ends_with("/messages").then(Operation::default),
    read_event,
    error_body: openai::error_body,
    error_event: "event: error\n",
    say,
};

fn read_event(event: &Event) -> Option<Signal> {
    let data = Json::new(&event.data);
    let unnamed = event.name.is_empty().then(|| data.get("type")?.as_str()).flatten();
    match unnamed.as_ref().map_or(event.name, |kind| kind.as_bytes()) {
        b"content_block_delta" | b"content_block_stop" | b"message_delta" => Some(Signal::Token),
        b"message_stop" => Some(Signal::End(Finding::Answered)),
        b"error" => Some(Signal::End(errors::within(data).unwrap_or(Finding::StreamError(500)))),
        b"message_start" | b"content_block_start" => Some(Signal::Preamble),
        _ => None,
    }
}

fn say(&Saying { text, model, streams, .. }: &Saying) -> Option<(&'static str, String)> {
    let usage = json!({"input_tokens": 0, "output_tokens": 0});
    let message = |content, stop: Option<&str>| {
        json!({
            "id": "msg_fuseline", "type": "message", "role": "assistant", "model": model,
            "content": content, "stop_reason": stop, "stop_sequence": null, "usage": usage,
        })
    };
    if !streams {
        return Some((JSON, message(json!([{"type": "text", "text": text}]), Some("end_turn")).to_string()));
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
