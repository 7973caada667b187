//! Ollama's own API, which streams lines of JSON unless it is told not to.

use serde_json::json;

use super::{Api, JSON, Operation, Saying, errors};
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Signal};

pub static API: Api = Api {
    protocol: Protocol::Ollama,
    recognise,
    read_event,
    error_body: |problem| json!({"error": problem.message()}),
    error_event: "",
    say,
};

fn recognise(path: &str) -> Option<Operation<'_>> {
    match path.rsplit_once('/').filter(|(parent, _)| parent.ends_with("/api"))?.1 {
        "chat" | "generate" => Some(Operation { model: None, streams: true }),
        "embed" | "embeddings" => Some(Operation::default()),
        _ => None,
    }
}

fn read_event(event: &Event) -> Option<Signal> {
    let fields = ["error", "done", "message", "response", "thinking", "image", "completed"];
    let [error, done, message, output @ ..] = Json::new(&event.data).fields(fields)?;
    let ended = error
        .and_then(errors::classify)
        .or(done.and_then(Json::as_bool).filter(|done| *done).and(Some(Finding::Answered)));
    let mut is_token = output.into_iter().flatten().any(Json::has_content);
    message.and_then(|message| message.each_member(|key, value| is_token |= key != b"role" && value.has_content()));
    ended.map(Signal::End).or(is_token.then_some(Signal::Token)).or(done.and(Some(Signal::Preamble)))
}

fn say(&Saying { text, model, path, streams }: &Saying) -> Option<(&'static str, String)> {
    let (key, content) = match path.rsplit('/').next()? {
        "chat" => ("message", json!({"role": "assistant", "content": text})),
        "generate" => ("response", text.into()),
        _ => return None,
    };
    let line = json!({"model": model, key: content, "done": true, "done_reason": "stop"});
    Some((if streams { "application/x-ndjson" } else { JSON }, format!("{line}\n")))
}
