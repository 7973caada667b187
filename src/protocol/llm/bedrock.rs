//! Amazon Bedrock: Converse, which has one format for all models, and InvokeModel, which wraps each
//! model's own. Both name the model in the path, and stream in Amazon's binary frames.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};

use super::{Api, ModelIn, Needs, Operation, Output, Saying, anthropic, errors, json_reply, openai};
use crate::config::Protocol;
use crate::protocol::clue::Meaning::{Account, BadRequest, Mistake, Outage, UnknownName};
use crate::protocol::clue::Vocabulary;
use crate::protocol::json::Json;
use crate::protocol::{Event, Finding, Problem, Signal, Trouble, eventstream};

pub const API: Api = Api {
    protocol: Protocol::Bedrock,
    also_serves: &[Protocol::Openai, Protocol::Anthropic],
    operations: &[
        Operation::new("/converse"),
        Operation::new("/converse-stream").streams(),
        Operation::new("/invoke").gives(Output::Any),
        Operation::new("/invoke-with-response-stream").streams(),
        Operation::new("/invoke-with-bidirectional-stream").streams(),
        Operation::new("/async-invoke").needs(Needs::Model).starts_job(),
        Operation::new("/rerank").needs(Needs::Model),
    ],
    read_path,
    read_event,
    read_answer,
    errors: ERRORS,
    has_side_effects,
    error_body,
    add_error_headers,
    error_event: "event: error\n",
    keep_alive: super::COMMENT,
    say,
};

const ERRORS: Vocabulary = Vocabulary {
    codes: &[(Mistake, &["ValidationException"]), (UnknownName, &["ResourceNotFoundException"])],
    messages: &[
        (Mistake, &["input is too long", "too many input tokens", "malformed input request"]),
        // The request's own tool schemas bring this on.
        (Mistake, &["invalid sequence as part of tooluse"]),
        (UnknownName, &["model identifier is invalid"]),
        (Account, &["invalid_payment_instrument"]),
    ],
    classes: &[
        (
            Outage,
            &["ModelTimeoutException", "ModelErrorException", "ModelStreamErrorException", "ModelNotReadyException"],
        ),
        (Account, &["ServiceQuotaExceededException", "ThrottlingException"]),
        (BadRequest, &["SerializationException"]),
    ],
};

fn read_path(path: &str) -> Option<ModelIn<'_>> {
    const RERANKER: &[&str] =
        &["rerankingConfiguration", "bedrockRerankingConfiguration", "modelConfiguration", "modelArn"];
    match path.rsplit_once('/')? {
        (_, "async-invoke") => Some(ModelIn::Body(&["modelId"])),
        (_, "rerank") => Some(ModelIn::Body(RERANKER)),
        (resource, _) => Some(ModelIn::Path(resource.split_once("/model/")?.1)),
    }
}

fn read_event(event: &Event) -> Option<Signal> {
    let data = Json::new(&event.data);
    if event.is_error {
        return Some(Signal::End(errors::named(&String::from_utf8_lossy(event.name), data)));
    }
    match event.name {
        b"chunk" => read_chunk(&BASE64_STANDARD.decode(data.get("bytes")?.as_str()?.as_bytes()).ok()?),
        step => read_step(step, data),
    }
}

/// One of Converse's events.
fn read_step(step: &[u8], data: Json) -> Option<Signal> {
    match step {
        b"messageStart" | b"contentBlockStart" => Some(Signal::Preamble),
        b"contentBlockDelta" => Some(Signal::Token),
        b"contentBlockStop" => Some(Signal::BlockEnd),
        b"messageStop" => {
            Some(data.get("stopReason").and_then(errors::in_reason).map_or(Signal::Finished, Signal::End))
        }
        b"metadata" => Some(Signal::Usage),
        _ => None,
    }
}

/// An event in the model's own format: Anthropic's, OpenAI's, or Converse's under the step's name.
fn read_chunk(chunk: &[u8]) -> Option<Signal> {
    let event = Event { data: chunk.into(), ..Event::default() };
    let mut signal = (anthropic::API.read_event)(&event).or_else(|| (openai::API.read_event)(&event));
    let mut is_last = false;
    Json::new(chunk).each_member(|key, value| {
        is_last |= key == b"amazon-bedrock-invocationMetrics";
        signal = signal.take().or_else(|| read_step(key, value));
    });
    match signal {
        Some(Signal::End(_)) => signal,
        _ if is_last => Some(Signal::Finished),
        _ => signal,
    }
}

fn read_answer(operation: &Operation, answer: Json) -> Option<Finding> {
    if operation.path != "/converse" {
        return (anthropic::API.read_answer)(operation, answer);
    }
    let [output, stop_reason] = answer.fields(["output", "stopReason"])?;
    match stop_reason {
        Some(reason) => errors::in_reason(reason),
        None if output.is_some_and(Json::has_content) => None,
        None => Some(Finding::NoAnswer("no output")),
    }
}

fn has_side_effects(request: Json) -> bool {
    let tools = request.get("toolConfig").and_then(|config| config.get("tools"));
    tools.is_some_and(|tools| tools.any_element(|tool| tool.get("systemTool").is_some()))
        || (anthropic::API.has_side_effects)(request)
}

/// Amazon's SDKs read `message`, and Anthropic's Bedrock client reads `error`.
fn error_body(problem: &Problem) -> Value {
    let mut body = openai::error_body(problem);
    if let Some(body) = body.as_object_mut() {
        body.insert("message".to_owned(), problem.message().into());
    }
    body
}

fn add_error_headers(problem: &Problem, headers: &mut HeaderMap) {
    let kind = match problem.trouble {
        Trouble::RateLimited { .. } => "ThrottlingException",
        Trouble::Timeout { .. } => "ModelTimeoutException",
        _ => "ServiceUnavailableException",
    };
    headers.insert("x-amzn-errortype", HeaderValue::from_static(kind));
}

/// The SDKs drop the message of a type that the operation lacks. Both streams have these two.
pub(super) fn exception(problem: &Problem) -> Bytes {
    let kind = match problem.trouble {
        Trouble::RateLimited { .. } => "throttlingException",
        _ => "modelStreamErrorException",
    };
    eventstream::exception(kind, &json!({"message": problem.message()}).to_string())
}

/// Only Converse has a format that every model shares.
fn say(&Saying { text, path, .. }: &Saying) -> Option<(&'static str, Bytes)> {
    let usage = json!({"inputTokens": 0, "outputTokens": 0, "totalTokens": 0});
    let metrics = json!({"latencyMs": 0});
    if path.ends_with("/converse") {
        let output = json!({"message": {"role": "assistant", "content": [{"text": text}]}});
        return json_reply(&json!({"output": output, "stopReason": "end_turn", "usage": usage, "metrics": metrics}));
    }
    if !path.ends_with("/converse-stream") {
        return None;
    }
    let steps = [
        ("messageStart", json!({"role": "assistant"})),
        ("contentBlockDelta", json!({"contentBlockIndex": 0, "delta": {"text": text}})),
        ("contentBlockStop", json!({"contentBlockIndex": 0})),
        ("messageStop", json!({"stopReason": "end_turn"})),
        ("metadata", json!({"usage": usage, "metrics": metrics})),
    ];
    let frames = steps.iter().flat_map(|(step, payload)| eventstream::event(step, &payload.to_string()));
    Some((eventstream::MEDIA_TYPE, frames.collect()))
}
