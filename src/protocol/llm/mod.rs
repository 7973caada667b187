//! LLM APIs. A provider is one file that fills in an [`Api`], and one line in [`APIS`].

mod anthropic;
mod errors;
mod gemini;
mod ollama;
mod openai;

use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::json::Json;
use super::{Answer, Body, Description, Dialect, Event, Finding, Framing, Problem, Signal, Subject};
use crate::breaker::Kind;
use crate::config::Protocol;

/// In the order in which `auto` tries them: Ollama's `/api/embeddings` ends as OpenAI's path does.
static APIS: [&Api; 4] = [&ollama::API, &openai::API, &anthropic::API, &gemini::API];

/// The headers in which callers identify themselves.
pub const CREDENTIALS: [&str; 4] = ["authorization", "x-api-key", "api-key", "x-goog-api-key"];

pub struct Api {
    protocol: Protocol,
    recognise: fn(path: &str) -> Option<Operation<'_>>,
    /// `None` for an event that is not the provider's.
    read_event: fn(&Event) -> Option<Signal>,
    pub(super) error_body: fn(&Problem) -> serde_json::Value,
    /// The `event:` line that makes the provider's SDK raise an error.
    error_event: &'static str,
    /// A whole reply with its media type, if the call is one that is answered with text.
    pub(super) say: fn(&Saying) -> Option<(&'static str, String)>,
}

/// Text that the proxy puts in a model's mouth.
pub struct Saying<'a> {
    pub text: &'a str,
    pub model: &'a str,
    pub path: &'a str,
    pub streams: bool,
}

const JSON: &str = "application/json";

/// Names each event after its `type`, if it has one.
fn event_stream(events: impl IntoIterator<Item = serde_json::Value>, last: &str) -> Option<(&'static str, String)> {
    let event = |data: serde_json::Value| {
        let name = data.get("type").and_then(|name| name.as_str()).map(|name| format!("event: {name}\n"));
        format!("{}data: {data}\n\n", name.unwrap_or_default())
    };
    Some(("text/event-stream", events.into_iter().map(event).chain([last.to_owned()]).collect()))
}

/// Changes only the model's name: in `target` if the path has it, and in the body that it gives.
/// With `keeps_path`, a name in the path is the target upstream's own and stays.
pub fn rename_model(target: &mut String, keeps_path: bool, body: &[u8], model: &str) -> Option<Bytes> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'@');
    let old = target.split('?').next().and_then(|path| recognise(path, Protocol::Auto)?.1.model);
    let in_path = old.map(|old| (old.as_ptr().addr() - target.as_ptr().addr(), old.len()));
    if let Some((start, length)) = in_path.filter(|_| !keeps_path) {
        target.replace_range(start..start + length, &utf8_percent_encode(model, ESCAPED).to_string());
    }
    let (root, name) = (Json::new(body), serde_json::Value::from(model).to_string());
    let (span, text) = match root.get("model") {
        Some(old) if old.as_str().as_deref() == Some(model) => return None,
        Some(old) => (old.span_in(body), name),
        None if in_path.is_some() || !root.has_content() => return None,
        None => (root.span_in(body).start + 1..root.span_in(body).start + 1, format!(r#""model":{name},"#)),
    };
    Some([body.get(..span.start)?, text.as_bytes(), body.get(span.end..)?].concat().into())
}

/// What a known path says about a call.
#[derive(Default)]
pub struct Operation<'a> {
    model: Option<&'a str>,
    /// Unless the body says otherwise.
    streams: bool,
}

pub fn api_of(protocol: Protocol) -> Option<&'static Api> {
    APIS.into_iter().find(|api| api.protocol == protocol)
}

pub fn recognise(path: &str, protocol: Protocol) -> Option<(&'static Api, Operation<'_>)> {
    let mut candidates = APIS.into_iter().filter(|api| protocol == Protocol::Auto || protocol == api.protocol);
    candidates.find_map(|api| Some((api, (api.recognise)(path.trim_end_matches('/'))?)))
}

pub fn describe(head: &Parts, path: &str, body: Body, protocol: Protocol) -> Option<Description> {
    let (api, operation) = recognise(path, protocol).filter(|_| head.method == Method::POST)?;
    let in_path = operation.model.map(|model| percent_decode_str(model).decode_utf8_lossy());
    let (model, answer) = match body {
        Body::Whole(body) => {
            let [model, stream] = Json::new(body).fields(["model", "stream"]).unwrap_or_default();
            let streams = stream.and_then(Json::as_bool).unwrap_or(operation.streams);
            let model = in_path.or_else(|| model?.as_str());
            // Other services have a path such as /messages too.
            (model.is_some() || protocol != Protocol::Auto).then_some(())?;
            (model, if streams { Answer::FirstToken } else { Answer::WholeBody })
        }
        Body::Unread if protocol == Protocol::Auto && in_path.is_none() => return None,
        Body::TooLarge | Body::Unread => (None, Answer::Unread(Kind::Model)),
    };
    let subject = model.map(|name| Subject { kind: Kind::Model, name: name.into() });
    Some(Description::one(Dialect::Llm(api), head, subject, answer))
}

/// Some gateways report a failure in the body of a 200.
pub fn read_body(body: &[u8]) -> Finding {
    errors::within(Json::new(body)).unwrap_or(Finding::Answered)
}

/// The same, in one piece of a body that streams as a JSON array.
pub fn read_piece(piece: &[u8]) -> Option<Finding> {
    let object = piece.get(memchr::memchr(b'{', piece)?..=memchr::memrchr(b'}', piece)?)?;
    let mut found = None;
    Json::new(&[b"[", object, b"]"].concat()).each_element(|element| found = found.or(errors::within(element)));
    found
}

impl Api {
    pub(super) fn read(&self, event: &Event) -> Option<Signal> {
        (self.read_event)(event).or_else(|| (!is_keep_alive(event)).then_some(Signal::Unknown))
    }

    pub fn error_event(&self, problem: &Problem, framing: Framing) -> Bytes {
        let body = (self.error_body)(problem);
        match framing {
            Framing::Sse => format!("{}data: {body}\n\n", self.error_event).into(),
            Framing::Lines => format!("{body}\n").into(),
        }
    }
}

/// Proxies in front of providers make up their own.
fn is_keep_alive(event: &Event) -> bool {
    let data = Json::new(&event.data);
    let names = [event.name, data.get("type").unwrap_or(data).raw()].map(|name| name.to_ascii_lowercase());
    let says =
        |word: &str| names.iter().any(|name| name.len() < 16 && memchr::memmem::find(name, word.as_bytes()).is_some());
    data.raw().is_empty() || !data.has_content() || ["ping", "alive", "heartbeat"].into_iter().any(says)
}

/// Tells apart the credentials that use a model. The hash's key is random, and never leaves the
/// process.
pub fn quota_key(head: &Parts, configured: &[(HeaderName, HeaderValue)], model: &str) -> u64 {
    static KEYED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let mut hasher = KEYED.build_hasher();
    for name in CREDENTIALS {
        let replaced = configured.iter().find(|(configured, _)| configured == name).map(|(_, value)| value);
        replaced.or_else(|| head.headers.get(name)).hash(&mut hasher);
    }
    head.uri.query().and_then(|query| query.split('&').find(|pair| pair.starts_with("key="))).hash(&mut hasher);
    model.hash(&mut hasher);
    hasher.finish()
}
