//! Ollama's own API, which streams lines of JSON unless it is told not to.

use bytes::Bytes;
use serde_json::json;

use super::{Api, MODEL, Needs, Operation, Saying, errors};
use crate::config::Protocol;
use crate::protocol::clue::Meaning::{Mistake, Outage, UnknownName};
use crate::protocol::clue::Vocabulary;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Signal};

pub const API: Api = Api {
    protocol: Protocol::Ollama,
    also_serves: &[Protocol::Openai, Protocol::Anthropic],
    operations: &[
        Operation::new("/api/chat").needs(Needs::Model).streams(),
        Operation::new("/api/generate").needs(Needs::Model).streams(),
        Operation::new("/api/embed").needs(Needs::Model),
        Operation::new("/api/embeddings").needs(Needs::Model),
        Operation::new("/v1/systemone"),
    ],
    read_path: |_| Some(MODEL),
    read_event,
    read_answer,
    errors: ERRORS,
    has_side_effects: |_| false,
    error_body: |problem| json!({"error": problem.message()}),
    add_error_headers: |_, _| {},
    error_event: "",
    keep_alive: super::COMMENT,
    say,
};

/// Ollama's errors are only text, and it gives many of these a 500.
const ERRORS: Vocabulary = Vocabulary {
    codes: &[],
    messages: &[
        // What follows these may read like a mistake: "unknown model architecture".
        (Outage, &["runner process has terminated", "error loading model"]),
        (
            Mistake,
            &[
                "invalid json schema",
                "invalid format: ",
                "option * must be of type",
                "template: :",
                "model does not support",
                "missing data required for image input",
                "image: unknown format",
                "illegal base64 data",
            ],
        ),
        (UnknownName, &["model not found", "model '*' not found", "model \"*\" not found"]),
    ],
    classes: &[],
};

fn read_event(event: &Event) -> Option<Signal> {
    let data = Json::new(&event.data);
    let [error, done, message, output @ ..] =
        data.fields(["error", "done", "message", "response", "thinking", "image", "completed"])?;
    if let Some(finding) = error.and_then(errors::classify) {
        return Some(Signal::End(finding));
    }
    if done.and_then(Json::as_bool) == Some(true) {
        return Some(Signal::End(data.get("done_reason").and_then(errors::in_reason).unwrap_or(Finding::Answered)));
    }
    let mut is_token = output.into_iter().flatten().any(Json::has_content);
    message.and_then(|message| message.each_member(|key, value| is_token |= key != b"role" && value.has_content()));
    if is_token { Some(Signal::Token) } else { done.map(|_| Signal::Preamble) }
}

fn read_answer(operation: &Operation, answer: Json) -> Option<Finding> {
    // A runner that gives up leaves a reply with every member blank.
    let [model, done, done_reason] = answer.fields(["model", "done", "done_reason"])?;
    let is_blank = model.is_some_and(|model| !model.has_content()) && done.and_then(Json::as_bool) == Some(false);
    if operation.streams && (is_blank || !answer.has_content()) {
        return Some(Finding::NoAnswer("no content"));
    }
    errors::in_reason(done_reason?)
}

fn say(&Saying { text, model, path, streams }: &Saying) -> Option<(&'static str, Bytes)> {
    let (key, content) = match path.rsplit('/').next()? {
        "chat" => ("message", json!({"role": "assistant", "content": text})),
        "generate" => ("response", text.into()),
        _ => return None,
    };
    let line = json!({"model": model, key: content, "done": true, "done_reason": "stop"});
    Some((if streams { "application/x-ndjson" } else { "application/json" }, format!("{line}\n").into()))
}
