//! Google's Gemini API, which names the model in the path.

use serde_json::{Value, json};

use super::{Api, JSON, Operation, Saying, errors, event_stream};
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::{Event, Problem, Signal};

pub static API: Api = Api { protocol: Protocol::Gemini, recognise, read_event, error_body, error_event: "", say };

fn recognise(path: &str) -> Option<Operation<'_>> {
    let (resource, action) =
        path.rsplit_once(':').or_else(|| path.contains('%').then(|| path.rsplit_once("%3A"))?)?;
    let streams = match action {
        "streamGenerateContent" => true,
        "generateContent" | "embedContent" | "batchEmbedContents" => false,
        _ => return None,
    };
    Some(Operation { model: resource.rsplit('/').next(), streams })
}

/// A stream has no terminal event, only a last candidate with a `finishReason`.
fn read_event(event: &Event) -> Option<Signal> {
    let fields = ["error", "candidates", "promptFeedback", "usageMetadata"];
    let [error, candidates, feedback, usage] = Json::new(&event.data).fields(fields)?;
    if let Some(finding) = error.and_then(errors::classify) {
        return Some(Signal::End(finding));
    }
    let mut finished = feedback.is_some_and(|feedback| feedback.get("blockReason").is_some());
    let mut is_token = false;
    candidates.and_then(|candidates| {
        candidates.each_element(|candidate| {
            let [content, reason] = candidate.fields(["content", "finishReason"]).unwrap_or_default();
            finished |= reason.is_some_and(Json::has_content);
            is_token |= content.and_then(|content| content.get("parts")).is_some_and(Json::has_content);
        })
    });
    finished
        .then_some(Signal::Finished)
        .or(is_token.then_some(Signal::Token))
        .or(candidates.or(feedback).or(usage).and(Some(Signal::Preamble)))
}

fn error_body(problem: &Problem) -> Value {
    let code = problem.trouble.status().as_u16();
    let status = match code {
        429 => "RESOURCE_EXHAUSTED",
        504 => "DEADLINE_EXCEEDED",
        _ => "UNAVAILABLE",
    };
    json!({"error": {"code": code, "message": problem.message(), "status": status}})
}

fn say(&Saying { text, model, path, streams }: &Saying) -> Option<(&'static str, String)> {
    let candidate =
        json!({"content": {"role": "model", "parts": [{"text": text}]}, "finishReason": "STOP", "index": 0});
    let body = path.ends_with("enerateContent").then(|| json!({"candidates": [candidate], "modelVersion": model}))?;
    if streams { event_stream([body], "") } else { Some((JSON, body.to_string())) }
}
