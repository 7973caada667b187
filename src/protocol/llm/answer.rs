//! Judges an answer that did not come as labelled events. Servers label their answers wrongly or
//! not at all, so the bytes decide what it is.

use bytes::Bytes;

use super::{Api, Operation, Output, errors};
use crate::config::Protocol;
use crate::protocol::json::{self, Json};
use crate::protocol::{Finding, Framing, Signal, Splitter, blank_or_page};

const SSE_FIELDS: [&[u8]; 5] = [b"data:", b"event:", b"id:", b"retry:", b":"];

/// What a whole body with status 200 amounts to.
pub fn read_body(api: &Api, operation: &Operation, body: &[u8]) -> Finding {
    let root = Json::new(body);
    if let Some(finding) = blank_or_page(body) {
        let is_silence = operation.output == Output::Text && root.raw().is_empty();
        return if is_silence { Finding::Answered } else { finding };
    }
    if root.raw().starts_with(b"{")
        && let Some(finding) = read_object(api, operation, root)
    {
        return finding;
    }
    if let Some(framing) = sniff_framing(api, body) {
        return read_events(api, framing, body);
    }
    if operation.output == Output::Json && !json::may_begin(body) {
        return Finding::NoAnswer("text that is not JSON");
    }
    if operation.output == Output::Json && root.is_cut_short() {
        return Finding::NoAnswer("JSON that is cut short");
    }
    read_elements(operation, root).unwrap_or(Finding::Answered)
}

/// Looks for a failure in the first piece of a body that is passed on as it comes.
pub fn read_beginning(api: &Api, operation: &Operation, piece: &[u8]) -> Option<Finding> {
    let root = Json::new(piece);
    let finding = match blank_or_page(piece) {
        None if root.is_array() && !root.is_cut_short() => read_elements(operation, root),
        None => read_object(api, operation, root),
        page => page,
    };
    finding.filter(|finding| *finding != Finding::Answered)
}

/// Looks for a failure in any piece of such a body, as of Gemini's streamed array.
pub fn read_piece(piece: &[u8]) -> Option<Finding> {
    let objects = piece.get(memchr::memchr(b'{', piece)?..=memchr::memrchr(b'}', piece)?)?;
    let mut found = None;
    Json::new(&[b"[", objects, b"]"].concat()).each_element(|element| found = found.or(errors::within(element)));
    found
}

/// How a stream that begins so is cut into events, if it is one.
pub fn sniff_framing(api: &Api, beginning: &[u8]) -> Option<Framing> {
    let text = Json::new(beginning).raw();
    // Raw sound may begin with any byte.
    let is_text = || text.iter().take(256).all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
    if SSE_FIELDS.iter().any(|field| text.starts_with(field)) && is_text() {
        return Some(Framing::Sse);
    }
    match api.protocol {
        Protocol::Ollama if text.starts_with(b"{\"") => Some(Framing::Lines),
        // A frame begins with its length, which is far below 16 MiB.
        Protocol::Bedrock if beginning.starts_with(&[0, 0]) => Some(Framing::Amazon),
        _ => None,
    }
}

/// `None` unless `answer` is one whole object.
fn read_object(api: &Api, operation: &Operation, answer: Json) -> Option<Finding> {
    let [error, base_resp, kind, object, status] = answer.fields(["error", "base_resp", "type", "object", "status"])?;
    let own = (api.read_answer)(operation, answer);
    if own == Some(Finding::Answered) {
        return own;
    }
    let says = |member: Option<Json>, word: &str| {
        member.and_then(Json::as_str).is_some_and(|text| text.eq_ignore_ascii_case(word))
    };
    let says_error = says(kind, "error") || says(object, "error") || says(status, "error") || says(status, "failed");
    Some(match error.and_then(errors::classify).or_else(|| errors::in_base_resp(base_resp?)) {
        Some(finding) => finding,
        None if says_error => errors::flat(answer),
        None => own.unwrap_or(Finding::Answered),
    })
}

fn read_elements(operation: &Operation, array: Json) -> Option<Finding> {
    if operation.streams && array.is_array() && !array.has_content() {
        return Some(Finding::NoAnswer("an empty list"));
    }
    let mut found = None;
    array.each_element(|element| found = found.or(errors::within(element)));
    found
}

/// A stream that came whole, under another media type. It is too late to add an error event, so
/// only an error that it reports is held against it.
fn read_events(api: &Api, framing: Framing, body: &[u8]) -> Finding {
    let mut splitter = Splitter::new(framing);
    splitter.push(Bytes::copy_from_slice(body));
    while let Some(event) = splitter.next_event() {
        if let Some(Signal::End(finding)) = api.read(&framing.parse(&event)) {
            return finding;
        }
    }
    Finding::Answered
}
