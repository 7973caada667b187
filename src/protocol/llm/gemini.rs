//! Google's Gemini API, which names the model in the path.

use bytes::Bytes;
use serde_json::{Value, json};

use super::{Api, MODEL, ModelIn, Needs, Operation, Saying, errors, event_stream, json_reply, openai};
use crate::config::Protocol;
use crate::protocol::clue::Meaning::{Account, BadRequest, Mistake};
use crate::protocol::clue::Vocabulary;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Problem, Signal};

pub const API: Api = Api {
    protocol: Protocol::Gemini,
    also_serves: &[Protocol::Openai],
    operations: &[
        Operation::new(":generateContent"),
        Operation::new(":streamGenerateContent").streams(),
        Operation::new(":generateAnswer"),
        Operation::new(":embedContent"),
        Operation::new(":batchEmbedContents"),
        Operation::new(":predict"),
        Operation::new(":predictLongRunning").starts_job(),
        Operation::new("/v1beta/interactions"),
        Operation::new("/interactions").needs(Needs::ModelAndRoot),
        Operation::new("/v1beta/decisions"),
    ],
    read_path,
    read_event,
    read_answer,
    errors: ERRORS,
    has_side_effects,
    error_body,
    add_error_headers: |_, _| {},
    error_event: "",
    // Google's SDKs take a comment for broken JSON.
    keep_alive: "\n",
    say,
};

const ERRORS: Vocabulary = Vocabulary {
    codes: &[(Account, &["BILLING_DISABLED", "CONSUMER_SUSPENDED", "SERVICE_DISABLED"])],
    messages: &[
        (Mistake, &["exceeds the maximum number of tokens", "input token count*exceeds", "input context is too long"]),
        (
            Account,
            &["enable billing", "billing to be enabled", "billing account*disabled", "consumer*has been suspended"],
        ),
    ],
    classes: &[(Account, &["RESOURCE_EXHAUSTED", "RATE_LIMIT_EXCEEDED"]), (BadRequest, &["INVALID_ARGUMENT"])],
};

/// The members of a tool that the caller runs itself. The provider runs any other.
const CLIENT_TOOLS: [&[u8]; 4] = [b"functionDeclarations", b"function_declarations", b"computerUse", b"computer_use"];

pub(super) fn read_path(path: &str) -> Option<ModelIn<'_>> {
    let last = path.rsplit('/').next()?;
    let Some((model, verb)) = last.rsplit_once(':').or_else(|| last.rsplit_once("%3A")) else { return Some(MODEL) };
    // KServe and TensorFlow Serving have /v1/models/NAME:predict too.
    let is_googles = ["/v1beta", "/v1alpha", "/publishers/", "/locations/"].iter().any(|part| path.contains(part));
    (is_googles || verb != "predict").then_some(ModelIn::Path(model))
}

/// A stream has no terminal event, only a last candidate with a `finishReason`.
fn read_event(event: &Event) -> Option<Signal> {
    let data = Json::new(&event.data);
    let fields = data.fields(["error", "candidates", "promptFeedback", "usageMetadata", "event_type"]);
    let [error, candidates, feedback, usage, interaction_step] = fields?;
    if let Some(finding) = error.and_then(errors::classify) {
        return Some(Signal::End(finding));
    }
    if let Some(step) = interaction_step {
        return read_interaction_event(&step.as_str()?, data);
    }
    if feedback.is_some_and(|feedback| feedback.get("blockReason").is_some()) {
        return Some(Signal::Finished);
    }
    let Some(candidates) = candidates.filter(|candidates| candidates.has_content()) else {
        return usage.map(|_| Signal::Usage).or(candidates.or(feedback).map(|_| Signal::Preamble));
    };
    let mut signal = Signal::Preamble;
    candidates.each_element(|candidate| {
        let [content, reason] = candidate.fields(["content", "finishReason"]).unwrap_or_default();
        let is_token = content.and_then(|content| content.get("parts")).is_some_and(Json::has_content);
        match reason.filter(|reason| reason.has_content()) {
            Some(reason) => signal = errors::in_reason(reason).map_or(Signal::Finished, Signal::End),
            None if is_token && signal == Signal::Preamble => signal = Signal::Token,
            None => {}
        }
    })?;
    Some(signal)
}

fn read_interaction_event(kind: &str, data: Json) -> Option<Signal> {
    let member = |outer, inner| Some(data.get(outer)?.get(inner)?.raw());
    Some(match kind {
        "interaction.completed" if member("interaction", "status") == Some(b"\"failed\"") => {
            Signal::End(Finding::StreamError(500.into()))
        }
        "interaction.completed" => Signal::End(Finding::Answered),
        "step.start" if member("step", "type") == Some(b"\"thought\"") => Signal::Thinking,
        "interaction.created" | "step.start" => Signal::Preamble,
        "interaction.status_update" => Signal::Filler,
        "step.delta" => Signal::Token,
        "step.stop" => Signal::BlockEnd,
        _ => return None,
    })
}

fn read_answer(operation: &Operation, answer: Json) -> Option<Finding> {
    if !operation.path.ends_with("enerateContent") {
        return None;
    }
    let [candidates, feedback, usage] = answer.fields(["candidates", "promptFeedback", "usageMetadata"])?;
    let Some(candidates) = candidates.filter(|candidates| candidates.has_content()) else {
        let is_geminis = candidates.or(usage).is_some() || !answer.has_content();
        return (is_geminis && feedback.is_none()).then_some(Finding::NoAnswer("no candidates"));
    };
    let mut found = None;
    candidates.each_element(|candidate| found = found.or_else(|| errors::in_reason(candidate.get("finishReason")?)));
    found
}

fn has_side_effects(request: Json) -> bool {
    let [tools, background, stateful @ ..] =
        request.fields(["tools", "background", "agent", "environment", "webhook_config"]).unwrap_or_default();
    background.and_then(Json::as_bool) == Some(true)
        || stateful.into_iter().flatten().any(Json::has_content)
        || tools.is_some_and(|tools| tools.any_element(is_run_by_provider))
}

fn is_run_by_provider(tool: Json) -> bool {
    if let Some(kind) = tool.get("type") {
        return kind.raw() != b"\"computer_use\"" && !openai::is_run_by_client(tool);
    }
    let mut found = false;
    tool.each_member(|key, value| found |= !CLIENT_TOOLS.contains(&key) && !value.is_null());
    found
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

fn say(&Saying { text, model, path, streams }: &Saying) -> Option<(&'static str, Bytes)> {
    let candidate =
        json!({"content": {"role": "model", "parts": [{"text": text}]}, "finishReason": "STOP", "index": 0});
    let body = path.ends_with("enerateContent").then(|| json!({"candidates": [candidate], "modelVersion": model}))?;
    if streams { event_stream([body], "") } else { json_reply(&body) }
}
