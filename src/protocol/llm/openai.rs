//! OpenAI's Chat Completions, Completions, Responses and Embeddings, with Azure's paths and the
//! servers that imitate them.

use serde_json::{Value, json};

use super::{Api, JSON, Operation, Saying, errors, event_stream};
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Problem, Signal, Trouble};

pub static API: Api =
    Api { protocol: Protocol::Openai, recognise, read_event, error_body, error_event: "event: error\n", say };

fn recognise(path: &str) -> Option<Operation<'_>> {
    ["/completions", "/responses", "/embeddings"].iter().any(|end| path.ends_with(end)).then(|| {
        let deployment = path.split_once("/openai/deployments/").and_then(|(_, rest)| rest.split('/').next());
        Operation { model: deployment, streams: false }
    })
}

fn read_event(event: &Event) -> Option<Signal> {
    let data = Json::new(&event.data);
    if data.raw() == b"[DONE]" {
        return Some(Signal::End(Finding::Answered));
    }
    let [error, choices, kind, object] = data.fields(["error", "choices", "type", "object"])?;
    let is_flat_error =
        event.name == b"error" || [kind, object].iter().flatten().any(|word| word.raw() == b"\"error\"");
    if let Some(finding) = error.and_then(errors::classify).or_else(|| errors::classify(is_flat_error.then_some(data)?))
    {
        return Some(Signal::End(finding));
    }
    match choices {
        Some(choices) => read_choices(choices),
        None => read_response_event(&kind?.as_str()?, data),
    }
}

fn read_choices(choices: Json) -> Option<Signal> {
    let mut signal = Signal::Preamble;
    choices.each_element(|choice| {
        let [delta, text, finish] = choice.fields(["delta", "text", "finish_reason"]).unwrap_or_default();
        let mut is_token = text.is_some_and(Json::has_content);
        // Content, reasoning and tool calls go by many names, but a preamble has only the role.
        delta.and_then(|delta| delta.each_member(|key, value| is_token |= key != b"role" && value.has_content()));
        match finish.filter(|reason| reason.has_content()).map(Json::raw) {
            Some(b"\"error\"") => signal = Signal::End(Finding::StreamError(500)),
            Some(_) => signal = Signal::Finished,
            None if is_token && signal == Signal::Preamble => signal = Signal::Token,
            None => {}
        }
    })?;
    Some(signal)
}

fn read_response_event(kind: &str, data: Json) -> Option<Signal> {
    match kind.strip_prefix("response.")? {
        "completed" | "incomplete" => Some(Signal::End(Finding::Answered)),
        "failed" => {
            Some(Signal::End(data.get("response").and_then(errors::within).unwrap_or(Finding::StreamError(500))))
        }
        "created" | "queued" | "in_progress" => Some(Signal::Preamble),
        step if step.ends_with(".added") => Some(Signal::Preamble),
        _ => Some(Signal::Token),
    }
}

/// Anthropic's SDK reads this shape as cleanly as OpenAI's does.
pub(super) fn error_body(problem: &Problem) -> Value {
    let kind = if matches!(problem.trouble, Trouble::RateLimited { .. }) { "rate_limit_error" } else { "api_error" };
    let error = json!({"type": kind, "code": problem.trouble.reason(), "message": problem.message(), "param": null});
    json!({"type": "error", "error": error})
}

fn say(saying: &Saying) -> Option<(&'static str, String)> {
    let Saying { text, model, path, streams } = *saying;
    let message = json!({"role": "assistant", "content": text});
    let (object, key, content) = match (path.trim_end_matches('/').rsplit('/').next()?, path.contains("/chat/")) {
        ("responses", _) => return say_response(saying),
        ("completions", true) if streams => ("chat.completion.chunk", "delta", message),
        ("completions", true) => ("chat.completion", "message", message),
        ("completions", false) => ("text_completion", "text", text.into()),
        _ => return None,
    };
    let choice = json!({"index": 0, key: content, "finish_reason": "stop"});
    let body = json!({"id": "fuseline", "object": object, "created": 0, "model": model, "choices": [choice]});
    if streams { event_stream([body], "data: [DONE]\n\n") } else { Some((JSON, body.to_string())) }
}

fn say_response(&Saying { text, model, streams, .. }: &Saying) -> Option<(&'static str, String)> {
    let part = |text| json!({"type": "output_text", "text": text, "annotations": []});
    let item = |status, content: &[Value]| json!({"type": "message", "id": "msg_fuseline", "role": "assistant", "status": status, "content": content});
    let response = |status, output: &[Value]| json!({"id": "resp_fuseline", "object": "response", "created_at": 0, "model": model, "status": status, "output": output});
    let whole = response("completed", &[item("completed", &[part(text)])]);
    if !streams {
        return Some((JSON, whole.to_string()));
    }
    let steps = [
        ("created", "response", response("in_progress", &[])),
        ("output_item.added", "item", item("in_progress", &[])),
        ("content_part.added", "part", part("")),
        ("output_text.delta", "delta", text.into()),
        ("output_item.done", "item", item("completed", &[part(text)])),
        ("completed", "response", whole),
    ];
    let event = |(number, (step, key, value)): (usize, (&str, &str, Value))| {
        json!({
            "type": format!("response.{step}"), "sequence_number": number, key: value,
            "item_id": "msg_fuseline", "output_index": 0, "content_index": 0, "logprobs": [],
        })
    };
    event_stream(steps.into_iter().enumerate().map(event), "")
}
