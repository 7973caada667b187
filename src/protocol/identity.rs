//! Who a call is from, and what makes two calls the same.
//!
//! Any header may tell users apart, so every one counts unless it is known to be harmless. A key
//! that is too narrow only misses an answer; one that is too wide gives it to the wrong user.

use aws_lc_rs::digest::{Context, SHA256};
use http::request::Parts;
use http::{HeaderMap, header};

use super::json::Json;
use super::multipart::Form;
use super::{llm, mcp};
use crate::breaker::Fingerprint;
use crate::config::Upstream;
use crate::http::HeadersExt;

/// Headers that differ between two sendings of one call, and say nothing of who sent it.
const HARMLESS_HEADERS: &[&str] = &[
    // The way to the proxy, and framing
    "connection",
    "content-length",
    "date",
    "expect",
    "host",
    "keep-alive",
    "proxy-connection",
    "te",
    "transfer-encoding",
    // Tracing
    "b3",
    "grpc-trace-bin",
    "sentry-trace",
    "traceparent",
    "tracestate",
    "uber-trace-id",
    "x-amzn-trace-id",
    "x-b3-flags",
    "x-b3-parentspanid",
    "x-b3-sampled",
    "x-b3-spanid",
    "x-b3-traceid",
    "x-cloud-trace-context",
    "x-datadog-parent-id",
    "x-datadog-sampling-priority",
    "x-datadog-tags",
    "x-datadog-trace-id",
    // Request ids
    "amz-sdk-invocation-id",
    "idempotency-key",
    "request-id",
    "x-client-request-id",
    "x-correlation-id",
    "x-ms-client-request-id",
    "x-request-id",
    // SDKs' retry counters and timeouts
    "amz-sdk-request",
    "x-server-timeout",
    "x-stainless-read-timeout",
    "x-stainless-retry-count",
    "x-stainless-timeout",
];
const HARMLESS_META: [&str; 4] = ["progressToken", "traceparent", "tracestate", "io.modelcontextprotocol/logLevel"];
/// Below this depth JSON is compared as it was written.
const MAX_DEPTH: usize = 8;

/// Errs on the side of yes, since every provider and gateway invents its own. `Mcp-Param-*`
/// only repeats one of a tool's arguments, which the server checks against the body.
pub fn is_credential(name: &str) -> bool {
    const WORDS: [&str; 10] =
        ["auth", "key", "token", "secret", "password", "cookie", "credential", "sig", "organization", "project"];
    let name = name.to_ascii_lowercase();
    WORDS.iter().any(|word| name.contains(word)) && !name.contains("idempotency") && !name.starts_with("mcp-param-")
}

/// The same for calls that may share an answer. `rpc` says that the body is a JSON-RPC request,
/// whose id differs each time.
pub fn cache_key(upstream: &Upstream, head: &Parts, target: &str, body: &[u8], rpc: bool) -> [u8; 32] {
    let mut digest = Digest::new();
    for part in [&upstream.name, upstream.url.origin.authority.as_str(), head.method.as_str(), target] {
        digest.add(part.as_bytes());
    }
    let mut headers: Vec<_> = head.headers.iter().filter(|(name, _)| is_in_key(name.as_str(), &head.headers)).collect();
    headers.sort_by_key(|(name, _)| name.as_str());
    headers.extend(upstream.headers.iter().map(|(name, value)| (name, value)));
    for (name, value) in headers {
        digest.add(name.as_ref());
        digest.add(value.as_bytes());
    }
    if !rpc {
        digest.add(body);
    } else if let Some(meta) = digest.add_rpc(body) {
        digest.add_members(meta, &HARMLESS_META, 0);
    }
    digest.finish()
}

/// The same for an SDK's retries of one request, whoever sends them and through whichever pod.
pub fn fingerprint(head: &Parts, body: &[u8], rpc: bool) -> Fingerprint {
    let mut digest = Digest::new();
    if rpc {
        digest.add_rpc(body);
    } else {
        digest.add(head.method.as_str().as_bytes());
        digest.add(head.uri.path_and_query().map_or("", |target| target.as_str()).as_bytes());
        match Form::new(&head.headers, body) {
            // Each sending of a form has a new boundary.
            Some(form) => form.parts().for_each(|part| digest.add(part)),
            None => digest.add(body),
        }
    }
    digest.finish().first_chunk().copied().map(Fingerprint::from_le_bytes).unwrap_or_default()
}

/// Whether an answer's headers let a later call with the same [`cache_key`] have it. MCP and LLM
/// servers put `no-store` on every stream, so that counts only if the call `is_plain`.
pub fn may_keep(request: &HeaderMap, response: &HeaderMap, is_plain: bool) -> bool {
    let says_no_store = |headers: &HeaderMap| headers.lists(header::CACHE_CONTROL, "no-store");
    if is_plain && (says_no_store(request) || says_no_store(response)) {
        return false;
    }
    response.get_all(header::VARY).iter().all(|value| {
        let names = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
        names.split(',').map(str::trim).all(|name| name != "*" && is_in_key(name, request))
    })
}

/// Without credentials, the session is all that tells two MCP users apart. With them, a user's
/// answers outlive the session, which an outage usually ends.
fn is_in_key(name: &str, request: &HeaderMap) -> bool {
    if name == mcp::SESSION {
        return !llm::CREDENTIALS.iter().any(|name| request.get(*name).is_some_and(|value| !value.is_empty()));
    }
    !HARMLESS_HEADERS.contains(&name)
}

struct Digest(Context);

impl Digest {
    fn new() -> Self {
        Self(Context::new(&SHA256))
    }

    fn finish(self) -> [u8; 32] {
        self.0.finish().as_ref().try_into().unwrap_or_default()
    }

    fn add(&mut self, part: &[u8]) {
        self.0.update(&(part.len() as u64).to_le_bytes());
        self.0.update(part);
    }

    /// Adds a JSON-RPC request without its id, and gives the `_meta` that it left out. A request that
    /// only brings the input for an earlier one is the same call.
    fn add_rpc<'a>(&mut self, message: &'a [u8]) -> Option<Json<'a>> {
        let [method, params] = Json::new(message).fields(["method", "params"]).unwrap_or_default();
        self.add(method.map_or(message, Json::raw));
        let params = params?;
        self.add_members(params, &["_meta", "inputResponses", "requestState"], 0);
        self.add(b"_meta");
        params.get("_meta")
    }

    /// The order of an object's keys does not count. Any other value is added as it was written.
    fn add_members(&mut self, object: Json, left_out: &[&str], depth: usize) {
        let mut members = Vec::new();
        if object.each_member(|key, value| members.push((key.to_vec(), value))).is_none() {
            return self.add(object.raw());
        }
        members.retain(|(key, _)| !left_out.iter().any(|name| name.as_bytes() == key));
        members.sort_by(|a, b| a.0.cmp(&b.0));
        for (key, value) in members {
            self.add(&key);
            self.add_json(value, depth + 1);
        }
    }

    fn add_json(&mut self, value: Json, depth: usize) {
        let mut elements = Vec::new();
        if depth >= MAX_DEPTH {
            self.add(value.raw());
        } else if value.each_element(|element| elements.push(element)).is_some() {
            self.add(b"[");
            for element in elements {
                self.add_json(element, depth + 1);
            }
            self.add(b"]");
        } else {
            self.add(b"{");
            self.add_members(value, &[], depth);
            self.add(b"}");
        }
    }
}
