//! OpenAI's API, with Azure's paths and the servers that imitate it.

mod vocabulary;

use bytes::Bytes;
use serde_json::{Value, json};

use super::{Api, MODEL, ModelIn, Needs, Operation, Output, Saying, errors, event_stream, json_reply};
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Problem, Signal, Trouble};

pub const API: Api = Api {
    protocol: Protocol::Openai,
    also_serves: &[],
    operations: &[
        Operation::new("/chat/completions"),
        Operation::new("/completions").needs(Needs::Model),
        Operation::new("/responses").needs(Needs::Model),
        Operation::new("/responses/compact"),
        Operation::new("/embeddings").needs(Needs::Model),
        Operation::new("/moderations").needs(Needs::ModelOrRoot),
        Operation::new("/decisions").needs(Needs::ModelAndRoot),
        Operation::new("/images/generations"),
        Operation::new("/images/edits").needs(Needs::ModelOrRoot),
        Operation::new("/images/variations").needs(Needs::ModelOrRoot),
        Operation::new("/audio/speech").needs(Needs::ModelOrRoot).gives(Output::Media),
        Operation::new("/audio/transcriptions").needs(Needs::ModelOrRoot).gives(Output::Text),
        Operation::new("/audio/translations").needs(Needs::ModelOrRoot).gives(Output::Text),
        Operation::new("/videos").needs(Needs::ModelAndRoot).starts_job(),
        Operation::new("/videos/edits").needs(Needs::ModelOrRoot).starts_job(),
        Operation::new("/videos/extensions").needs(Needs::ModelOrRoot).starts_job(),
        Operation::new("/remix").starts_job(),
        // llama.cpp, vLLM and the hosts of rerankers add these.
        Operation::new("/rerank").needs(Needs::Model),
        Operation::new("/reranking").needs(Needs::Model),
        Operation::new("/completion").needs(Needs::Model),
        Operation::new("/infill"),
        Operation::new("/v1/score").needs(Needs::Model),
    ],
    read_path,
    read_event,
    read_answer,
    errors: vocabulary::ERRORS,
    has_side_effects,
    error_body,
    add_error_headers: |_, _| {},
    error_event: "event: error\n",
    keep_alive: super::COMMENT,
    say,
};

/// The tools that the caller runs itself. The provider runs any other.
const CLIENT_TOOLS: [&str; 7] =
    ["function", "custom", "namespace", "computer", "computer_use_preview", "local_shell", "apply_patch"];

fn read_path(path: &str) -> Option<ModelIn<'_>> {
    if path.ends_with("/remix") && !path.contains("/videos/") {
        return None;
    }
    let deployment = path.split_once("/openai/deployments/").and_then(|(_, rest)| rest.split('/').next());
    Some(deployment.map_or(MODEL, ModelIn::Path))
}

fn read_event(event: &Event) -> Option<Signal> {
    let data = Json::new(&event.data);
    if data.raw() == b"[DONE]" {
        return Some(Signal::Done);
    }
    let [error, choices, kind, object, usage] = data.fields(["error", "choices", "type", "object", "usage"])?;
    if let Some(finding) = error.and_then(errors::classify) {
        return Some(Signal::End(finding));
    }
    let is_flat_error =
        event.name == b"error" || [kind, object].iter().flatten().any(|word| word.raw() == b"\"error\"");
    if is_flat_error {
        return Some(Signal::End(errors::flat(data)));
    }
    match (choices, kind) {
        (Some(choices), _) if choices.has_content() => read_choices(choices),
        (None, Some(kind)) => read_typed_event(&kind.as_str()?, data),
        _ if usage.is_some_and(Json::has_content) && (choices.is_some() || object.is_some()) => Some(Signal::Usage),
        (Some(_), _) => Some(Signal::Filler),
        (None, None) => None,
    }
}

fn read_choices(choices: Json) -> Option<Signal> {
    let mut signal = Signal::Preamble;
    choices.each_element(|choice| {
        let [delta, text, finish] = choice.fields(["delta", "text", "finish_reason"]).unwrap_or_default();
        let mut is_token = text.is_some_and(Json::has_content);
        // Content, reasoning and tool calls go by many names, but a preamble has only the role.
        delta.and_then(|delta| delta.each_member(|key, value| is_token |= key != b"role" && value.has_content()));
        match finish.filter(|reason| reason.has_content()) {
            _ if matches!(signal, Signal::End(_)) => {}
            Some(reason) => signal = read_finish(choice, reason).map_or(Signal::Finished, Signal::End),
            None if is_token && signal == Signal::Preamble => signal = Signal::Token,
            None => {}
        }
    })?;
    Some(signal)
}

/// Some gateways put the cause in the choice that failed.
fn read_finish(choice: Json, reason: Json) -> Option<Finding> {
    let failure = errors::in_reason(reason)?;
    Some(errors::within(choice).unwrap_or(failure))
}

/// An event of Responses, or of a streamed image or sound.
fn read_typed_event(kind: &str, data: Json) -> Option<Signal> {
    let Some(step) = kind.strip_prefix("response.") else {
        return match kind.rsplit_once('.')? {
            ("image_generation" | "image_edit", "completed") => Some(Signal::Finished),
            ("transcript.text" | "speech.audio", "done") => Some(Signal::Finished),
            ("image_generation" | "image_edit" | "transcript.text" | "speech.audio", _) => Some(Signal::Token),
            _ => None,
        };
    };
    let is_reasoning =
        || data.get("item").and_then(|item| item.get("type")).is_some_and(|kind| kind.raw() == b"\"reasoning\"");
    let has_failed = || {
        data.get("response")
            .and_then(|response| response.get("status"))
            .is_some_and(|status| status.raw() == b"\"failed\"")
    };
    let failure = || data.get("response").and_then(errors::within).unwrap_or(Finding::StreamError(500.into()));
    Some(match step {
        "failed" => Signal::End(failure()),
        "completed" if has_failed() => Signal::End(failure()),
        "completed" | "incomplete" => Signal::End(Finding::Answered),
        "created" | "queued" | "in_progress" => Signal::Preamble,
        "keepalive" => Signal::Filler,
        "output_item.added" if is_reasoning() => Signal::Thinking,
        "reasoning_summary_part.added" => Signal::Thinking,
        "output_item.done" | "content_part.done" | "output_text.done" => Signal::BlockEnd,
        _ if step.ends_with(".added") => Signal::Preamble,
        _ => Signal::Token,
    })
}

/// A choice with an ordinary finish reason is an answer, whatever else the body holds.
fn read_answer(operation: &Operation, answer: Json) -> Option<Finding> {
    if operation.path == "/embeddings" {
        let [data] = answer.fields(["data"])?;
        return if data?.has_content() { None } else { Some(Finding::NoAnswer("no embeddings")) };
    }
    if !operation.path.ends_with("/completions") {
        return None;
    }
    let [choices, object, id, content] = answer.fields(["choices", "object", "id", "content"])?;
    let Some(choices) = choices.filter(|choices| choices.has_content()) else {
        if is_bare_error(answer) {
            return Some(errors::flat(answer));
        }
        // A body in some other format is not judged.
        let is_completion =
            choices.is_some() || !answer.has_content() || (object.or(id).is_some() && content.is_none());
        return is_completion.then_some(Finding::NoAnswer("no choices"));
    };
    let mut found = None;
    choices.each_element(|choice| {
        if let Some(reason) = choice.get("finish_reason").filter(|_| found != Some(Finding::Answered)) {
            found = Some(read_finish(choice, reason).unwrap_or(Finding::Answered));
        }
    });
    found
}

/// An error with no `error` member, as FastAPI and many gateways write it.
fn is_bare_error(answer: Json) -> bool {
    let [detail, success, code] = answer.fields(["detail", "success", "code"]).unwrap_or_default();
    detail.is_some_and(Json::has_content)
        || success.and_then(Json::as_bool) == Some(false)
        || code.and_then(Json::as_f64).is_some_and(|code| code >= 400.0)
}

fn has_side_effects(request: Json) -> bool {
    let fields = request.fields(["background", "conversation", "web_search_options", "tools"]);
    let [background, conversation, web_search, tools] = fields.unwrap_or_default();
    background.and_then(Json::as_bool) == Some(true)
        || conversation.is_some_and(Json::has_content)
        || web_search.is_some_and(|options| !options.is_null())
        || tools.is_some_and(|tools| tools.any_element(|tool| !is_run_by_client(tool)))
}

pub(super) fn is_run_by_client(tool: Json) -> bool {
    let text = |key| tool.get(key).and_then(Json::as_str);
    let is_local =
        || tool.get("environment").and_then(|it| it.get("type")?.as_str()).is_none_or(|kind| kind == "local");
    match text("type").as_deref() {
        None => true,
        Some("shell") => is_local(),
        Some(kind) => CLIENT_TOOLS.contains(&kind) || text("execution").as_deref() == Some("client"),
    }
}

/// Anthropic's SDK reads this shape as cleanly as OpenAI's does.
pub(super) fn error_body(problem: &Problem) -> Value {
    let kind = if matches!(problem.trouble, Trouble::RateLimited { .. }) { "rate_limit_error" } else { "api_error" };
    let error = json!({"type": kind, "code": problem.trouble.reason(), "message": problem.message(), "param": null});
    json!({"type": "error", "error": error})
}

fn say(saying: &Saying) -> Option<(&'static str, Bytes)> {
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
    if streams { event_stream([body], "data: [DONE]\n\n") } else { json_reply(&body) }
}

fn say_response(&Saying { text, model, streams, .. }: &Saying) -> Option<(&'static str, Bytes)> {
    let part = |text| json!({"type": "output_text", "text": text, "annotations": []});
    let item = |status, content: &[Value]| json!({"type": "message", "id": "msg_fuseline", "role": "assistant", "status": status, "content": content});
    let response = |status, output: &[Value]| json!({"id": "resp_fuseline", "object": "response", "created_at": 0, "model": model, "status": status, "output": output});
    let whole = response("completed", &[item("completed", &[part(text)])]);
    if !streams {
        return json_reply(&whole);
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
