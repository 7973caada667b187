//! Who a call is from, and what makes two calls the same.

use aws_lc_rs::digest::{Context, SHA256};
use http::request::Parts;
use http::{HeaderName, header};

use super::json::Json;
use crate::config::Upstream;

/// Errs on the side of yes, since every provider and gateway invents its own.
pub fn is_credential(name: &str) -> bool {
    const WORDS: [&str; 10] =
        ["auth", "key", "token", "secret", "password", "cookie", "credential", "sig", "organization", "project"];
    let name = name.to_ascii_lowercase();
    WORDS.iter().any(|word| name.contains(word)) && !name.contains("idempotency")
}

/// The same for calls that may share an answer. `rpc` says that the body is a JSON-RPC request,
/// whose id and `_meta` differ each time.
pub fn fingerprint(upstream: &Upstream, head: &Parts, target: &str, body: &[u8], rpc: bool) -> [u8; 32] {
    const VARIANTS: [HeaderName; 4] = [header::ACCEPT, header::ACCEPT_ENCODING, header::ACCEPT_LANGUAGE, header::RANGE];
    let mut digest = Digest(Context::new(&SHA256));
    [&upstream.name, upstream.url.origin.authority.as_str(), head.method.as_str(), target]
        .into_iter()
        .for_each(|part| digest.add(part.as_bytes()));
    let matters = |name: &HeaderName| {
        is_credential(name.as_str()) || if rpc { name == "mcp-protocol-version" } else { VARIANTS.contains(name) }
    };
    let mut headers: Vec<_> = head.headers.iter().filter(|(name, _)| matters(name)).collect();
    headers.sort_by_key(|(name, _)| name.as_str());
    headers.extend(upstream.headers.iter().map(|(name, value)| (name, value)));
    headers.into_iter().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]).for_each(|part| digest.add(part));
    match Json::new(body).fields(["method", "params"]).filter(|_| rpc) {
        Some(fields) => fields.into_iter().flatten().for_each(|field| digest.add_json(field, 0)),
        None => digest.add(body),
    }
    digest.0.finish().as_ref().try_into().unwrap_or_default()
}

struct Digest(Context);

impl Digest {
    fn add(&mut self, part: &[u8]) {
        self.0.update(&part.len().to_le_bytes());
        self.0.update(part);
    }

    /// The order of keys and the space between values do not count.
    fn add_json(&mut self, value: Json, depth: usize) {
        let mut parts = Vec::new();
        let is_object = depth < 8 && value.each_member(|key, member| parts.push((key.to_vec(), member))).is_some();
        if !is_object && (depth >= 8 || value.each_element(|element| parts.push((Vec::new(), element))).is_none()) {
            return self.add(value.raw());
        }
        parts.retain(|(key, _)| depth > 0 || key != b"_meta");
        parts.sort_by(|a, b| a.0.cmp(&b.0));
        self.add(if is_object { b"{" } else { b"[" });
        for (key, part) in parts {
            self.add(&key);
            self.add_json(part, depth + 1);
        }
        self.add(b"}");
    }
}
