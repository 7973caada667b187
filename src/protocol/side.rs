//! Names the circuit of an HTTP request that is side traffic: `POST:/v1/files/*/content`.
//!
//! Each id becomes `*`, or every file and job would get a circuit of its own and none would open.

use compact_str::CompactString;
use http::Method;

const MAX_SEGMENTS: usize = 8;
const LONGEST_WORD: usize = 32;
/// In REST an id follows the name of a collection. These are the words that providers put there too.
const NOT_IDS: [&str; 10] = [
    "batches",
    "calls",
    "client_secrets",
    "completions",
    "count_tokens",
    "input_tokens",
    "jobs",
    "runs",
    "sessions",
    "transcription_sessions",
];
/// Collections whose names are not plural.
const SINGULAR_COLLECTIONS: [&str; 4] = ["async-invoke", "guardrail", "model", "version"];

/// `path` is relative to the upstream's URL, which may hold a secret.
pub fn route_name(method: &Method, path: &str) -> CompactString {
    let (path, verb) = match path.rsplit_once(':') {
        Some((resource, verb)) if verb.bytes().all(|byte| byte.is_ascii_alphabetic()) => (resource, verb),
        _ => (path, ""),
    };
    let mut name = CompactString::from(method.as_str());
    name.push_str(":/");
    let mut follows_collection = false;
    for (index, segment) in path.split('/').filter(|segment| !segment.is_empty()).take(MAX_SEGMENTS).enumerate() {
        let is_id = !is_word(segment) || (follows_collection && !NOT_IDS.contains(&segment));
        if index > 0 {
            name.push('/');
        }
        name.push_str(if is_id { "*" } else { segment });
        follows_collection = !is_id && (segment.ends_with('s') || SINGULAR_COLLECTIONS.contains(&segment));
    }
    if (1..=LONGEST_WORD).contains(&verb.len()) {
        name.push(':');
        name.push_str(verb);
    }
    name
}

fn is_word(segment: &str) -> bool {
    let is_version = matches!(segment.as_bytes(), [b'v', b'0'..=b'9'] | [b'v', b'0'..=b'9', b'a' | b'b', ..]);
    if is_version && segment.len() <= "v1alpha1".len() {
        return true;
    }
    // Names are camelCase or snake_case. A mix of the two is an id, such as file-aBcDe.
    let is_camel = segment.bytes().all(|byte| byte.is_ascii_alphabetic());
    let is_snake = segment.bytes().all(|byte| byte.is_ascii_lowercase() || b"-_.".contains(&byte));
    segment.len() <= LONGEST_WORD && (is_camel || is_snake)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_left_out_of_a_routes_name() {
        for (path, expected) in [
            ("", "GET:/"),
            ("/v1/messages/count_tokens", "GET:/v1/messages/count_tokens"),
            ("/v1/files/file-abc/content/", "GET:/v1/files/*/content"),
            ("/v1/messages/batches/msgbatch_01/results", "GET:/v1/messages/batches/*/results"),
            ("/v1/responses/resp/cancel", "GET:/v1/responses/*/cancel"),
            ("/v1beta/models/gemini-2.5:countTokens", "GET:/v1beta/models/*:countTokens"),
            ("/model/claude-v1:0/count-tokens", "GET:/model/*/count-tokens"),
            ("/download/550e8400-e29b/Ab_cd", "GET:/download/*/*"),
        ] {
            assert_eq!(route_name(&Method::GET, path), expected);
        }
    }
}
