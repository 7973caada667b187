//! Reads a provider's error: the HTTP status that it stands for, what it means, and how long to wait.
//!
//! Gateways pass one provider's errors on in another's API, so every provider's vocabulary is
//! read, whichever API the call used.

use std::time::Duration;

use http::HeaderMap;

use super::APIS;
use crate::http::HeadersExt;
use crate::protocol::clue::Statement;
use crate::protocol::json::Json;
use crate::protocol::{Finding, StatusReport, blank_or_page};

const CODE_KEYS: [&str; 8] = ["code", "type", "status", "reason", "error_code", "error_type", "errortype", "__type"];
const MESSAGE_KEYS: [&str; 6] = ["message", "msg", "error", "detail", "raw", "status_msg"];
/// Where an error holds more of itself, or the error that it passes on.
const NESTED_KEYS: [&str; 8] =
    ["error", "errors", "base_resp", "innererror", "inner_error", "details", "detail", "metadata"];
const MAX_DEPTH: usize = 4;

/// For an error with no status. The first row with a word that its code, type or status contains decides.
const STATUS_BY_WORD: [(u16, &[&str]); 4] = [
    (429, &["rate_limit", "ratelimit", "quota", "resource_exhausted", "too_many_requests", "throttling"]),
    (529, &["overloaded"]),
    (501, &["not_supported", "unimplemented"]),
    (
        400,
        &[
            "invalid",
            "badrequest",
            "bad_request",
            "authentication",
            "unauthenticated",
            "permission",
            "not_found",
            "billing",
            "too_large",
            "context_length",
            "content_filter",
            "policy",
            "image",
            "residency",
            "failed_precondition",
            "validationexception",
        ],
    ),
];

#[derive(Default)]
struct Reader {
    statement: Statement,
    retry_after: Option<Duration>,
}

/// Adds what the body and the headers of an error reply say to what its status says.
pub fn read_error(by_status: StatusReport, headers: &HeaderMap, body: &[u8]) -> StatusReport {
    let mut reader = Reader::default();
    if let Some(kind) = headers.text("x-amzn-errortype") {
        reader.add_code(kind);
    }
    let root = Json::new(body);
    if root.raw().starts_with(b"{") || root.is_array() {
        reader.read(root, 0);
    } else if blank_or_page(body).is_none() {
        reader.statement.add_message(&String::from_utf8_lossy(body));
    }
    let report = reader.report(by_status.status);
    StatusReport { retry_after: by_status.retry_after.or(report.retry_after), ..report }
}

/// The failure in a message that has an `error` member.
pub fn within(message: Json) -> Option<Finding> {
    message.get("error").and_then(classify)
}

/// `None` for the blank `error` that some servers put in every answer.
pub fn classify(error: Json) -> Option<Finding> {
    if is_blank(error) {
        return None;
    }
    Some(flat(error))
}

/// MiniMax puts a `base_resp` in every answer, whose code is 0 if all is well.
pub fn in_base_resp(base_resp: Json) -> Option<Finding> {
    if base_resp.get("status_code")?.as_f64()? == 0.0 { None } else { Some(flat(base_resp)) }
}

/// An error that says nothing known is taken to be the server's.
pub fn flat(error: Json) -> Finding {
    let mut reader = Reader::default();
    match error.as_str() {
        Some(message) => reader.statement.add_message(&message),
        None => reader.read(error, 0),
    }
    let fields = error.fields(["code", "status", "type"]).unwrap_or_default();
    let number = |field: &Json| field.as_f64().map(|code| code as u16).or_else(|| field.as_str()?.parse().ok());
    let by_number = fields.iter().flatten().filter_map(number).find(|status| (400..600).contains(status));
    let by_word = || status_of(fields.iter().flatten().filter_map(|field| field.as_str()));
    Finding::StreamError(reader.report(by_number.or_else(by_word).unwrap_or(500)))
}

/// An error whose type stands outside its body, as in Bedrock's frames.
pub fn named(kind: &str, body: Json) -> Finding {
    let mut reader = Reader::default();
    reader.add_code(kind);
    reader.read(body, 0);
    Finding::StreamError(reader.report(status_of([kind]).unwrap_or(500)))
}

/// The failure that a finish or stop reason reports, if it does.
pub fn in_reason(reason: Json) -> Option<Finding> {
    let reason = reason.as_str()?;
    let ends_with_error =
        reason.get(reason.len().saturating_sub(5)..).is_some_and(|end| end.eq_ignore_ascii_case("error"));
    if ends_with_error || reason == "insufficient_system_resource" {
        return Some(Finding::StreamError(500.into()));
    }
    None
}

fn status_of(names: impl IntoIterator<Item = impl AsRef<str>>) -> Option<u16> {
    let names: Vec<_> = names.into_iter().map(|name| name.as_ref().to_lowercase()).collect();
    let said = |word: &&str| names.iter().any(|name| name.contains(word));
    STATUS_BY_WORD.iter().find(|(_, words)| words.iter().any(said)).map(|(status, _)| *status)
}

fn is_blank(error: Json) -> bool {
    let is_nothing = |value: Json| !value.has_content() || matches!(value.raw(), b"false" | b"0" | b"\"0\"");
    let mut says_something = false;
    match error.each_member(|_, value| says_something |= !is_nothing(value)) {
        Some(()) => !says_something,
        None => is_nothing(error),
    }
}

impl Reader {
    fn read(&mut self, value: Json, depth: usize) {
        if depth > MAX_DEPTH {
            return;
        }
        value.each_element(|element| self.read(element, depth + 1));
        value.each_member(|key, member| {
            let is_one_of = |keys: &[&str]| keys.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(key));
            match member.as_str() {
                Some(text) if is_one_of(&CODE_KEYS) => self.add_code(&text),
                Some(text) if is_one_of(&MESSAGE_KEYS) => self.statement.add_message(&text),
                // Google's RetryInfo, such as "40s".
                Some(text) if key == b"retryDelay" => {
                    let seconds = text.strip_suffix('s').and_then(|seconds| seconds.parse().ok());
                    self.retry_after = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
                }
                None if is_one_of(&NESTED_KEYS) => self.read(member, depth + 1),
                _ => {}
            }
        });
    }

    /// Amazon writes a type as `namespace#Name:url`.
    fn add_code(&mut self, code: &str) {
        let name = code.split(':').next().and_then(|code| code.rsplit('#').next());
        self.statement.add_code(name.unwrap_or(code));
    }

    fn report(self, status: u16) -> StatusReport {
        let clue = self.statement.clue(&APIS.map(|api| &api.errors));
        StatusReport { status, retry_after: self.retry_after.filter(|wait| !wait.is_zero()), clue }
    }
}
