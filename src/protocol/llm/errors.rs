//! Finds the HTTP status that an error object stands for.

use crate::protocol::Finding;
use crate::protocol::json::Json;

/// The first row with a word that the error's code, type or status contains decides.
const WORDS: [(u16, &[&str]); 3] = [
    (429, &["rate_limit", "ratelimit", "quota", "resource_exhausted", "too_many_requests"]),
    (529, &["overloaded"]),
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
        ],
    ),
];

/// The failure in a message that has an `error` member.
pub fn within(message: Json) -> Option<Finding> {
    message.get("error").and_then(classify)
}

/// An error that says nothing known is taken to be the server's.
pub fn classify(error: Json) -> Option<Finding> {
    if !error.has_content() || error.as_bool() == Some(false) {
        return None;
    }
    let fields = error.fields(["code", "status", "type"]).unwrap_or_default();
    let number = |field: &Json| field.as_f64().map(|code| code as u16).or_else(|| field.as_str()?.parse().ok());
    let by_number = fields.iter().flatten().filter_map(number).find(|status| (400..600).contains(status));
    let by_word = || {
        let names: Vec<_> = fields.iter().flatten().filter_map(|field| Some(field.as_str()?.to_lowercase())).collect();
        let said = |word: &&str| names.iter().any(|name| name.contains(word));
        WORDS.iter().find(|(_, words)| words.iter().any(said)).map(|(status, _)| *status)
    };
    Some(Finding::StreamError(by_number.or_else(by_word).unwrap_or(500)))
}
