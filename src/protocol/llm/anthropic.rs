//! Anthropic's Messages API.

use super::{Api, Operation, errors, openai};
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Signal};

pub static API: Api = Api {
    protocol: Protocol::Anthropic,
    recognise: |path| path.ends_with("/messages").then(Operation::default),
    read_event,
    error_body: openai::error_body,
    error_event: "event: error\n",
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
