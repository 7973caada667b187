//! Reads an inference call: its API, its model, and whether it may run twice.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;

use compact_str::format_compact;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::percent_decode_str;

use super::{APIS, Api, ModelIn, Needs, Operation, Output, api_of};
use crate::breaker::Kind;
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::multipart::Form;
use crate::protocol::{Answer, Body, Call, Description, Dialect, Subject};

/// The headers in which callers identify themselves.
pub const CREDENTIALS: [&str; 4] = ["authorization", "x-api-key", "api-key", "x-goog-api-key"];
/// Begins the name for a model that the server chooses. The route follows, since it chooses another for each.
pub(super) const DEFAULT_MODEL: &str = "(default)";

/// What a path says about a call.
pub struct Recognised<'a> {
    api: &'static Api,
    operation: &'static Operation,
    pub(super) model: ModelIn<'a>,
}

/// What a call says of itself.
#[derive(Default)]
struct Members<'a> {
    model: Option<Cow<'a, str>>,
    streams: Option<bool>,
}

pub fn recognise(path: &str, protocol: Protocol) -> Option<Recognised<'_>> {
    candidates(path, protocol).next()
}

/// Two APIs can have one path, as they have `/rerank`.
fn candidates(path: &str, protocol: Protocol) -> impl Iterator<Item = Recognised<'_>> {
    let path = path.trim_end_matches('/');
    let also_served = api_of(protocol).map(|api| api.also_serves).unwrap_or_default();
    let is_served =
        move |api: &&Api| protocol == Protocol::Auto || protocol == api.protocol || also_served.contains(&api.protocol);
    APIS.into_iter().filter(is_served).filter_map(move |api| {
        let operation = api.operations.iter().find(|operation| ends_as(path, operation.path))?;
        Some(Recognised { api, operation, model: (api.read_path)(path)? })
    })
}

/// Some clients escape the colon before Google's verbs.
fn ends_as(path: &str, ending: &str) -> bool {
    match ending.strip_prefix(':') {
        Some(verb) => path.strip_suffix(verb).is_some_and(|rest| rest.ends_with(':') || rest.ends_with("%3A")),
        None => path.ends_with(ending),
    }
}

pub fn describe(head: &Parts, path: &str, body: Body, protocol: Protocol) -> Option<Description> {
    if head.method != Method::POST {
        return None;
    }
    let (Recognised { api, operation, .. }, Members { model, streams }) = choose(&head.headers, path, body, protocol)?;
    // JSON that is too large to read is far more likely a prompt than a message to some other service.
    let has_model = model.is_some() || matches!(body, Body::TooLarge);
    let is_inference = match operation.needs {
        Needs::Nothing => true,
        Needs::ModelOrRoot => has_model || follows_root(path, operation),
        Needs::Model => has_model,
        Needs::ModelAndRoot => has_model && follows_root(path, operation),
    };
    if protocol == Protocol::Auto && !is_inference {
        return None;
    }
    let is_unread = !matches!(body, Body::Whole(_));
    let answer = match operation.output {
        _ if is_unread => Answer::Unread(Kind::Model),
        _ if streams.unwrap_or(operation.streams) => Answer::FirstToken,
        Output::Media => Answer::Media,
        _ => Answer::WholeBody,
    };
    let name = match model.filter(|name| !name.is_empty()) {
        Some(name) => Some(name.into()),
        None if is_unread => None,
        None => Some(format_compact!("{DEFAULT_MODEL}{}", operation.path)),
    };
    let subject = name.map(|name| Subject { kind: Kind::Model, name });
    Some(Description::one(Dialect::Llm(api), Call { subject, operation: Some(operation), ..Call::new(head, answer) }))
}

/// The first API that finds a model's name in the call, or else the first that has the path.
fn choose<'a>(
    headers: &HeaderMap,
    path: &'a str,
    body: Body<'a>,
    protocol: Protocol,
) -> Option<(Recognised<'a>, Members<'a>)> {
    let mut unnamed = None;
    for candidate in candidates(path, protocol) {
        let members = read_members(headers, body, candidate.model);
        if members.model.is_some() {
            return Some((candidate, members));
        }
        unnamed.get_or_insert((candidate, members));
    }
    unnamed
}

/// Whether the operation stands right after an API's version, Azure's `/openai` or a Vertex location.
fn follows_root(path: &str, operation: &Operation) -> bool {
    let root = path.trim_end_matches('/').strip_suffix(operation.path).unwrap_or_default();
    let Some((before, last)) = root.rsplit_once('/') else { return false };
    matches!(last.as_bytes(), [b'v', b'0'..=b'9', ..] | b"openai") || before.ends_with("/locations")
}

fn read_members<'a>(headers: &HeaderMap, body: Body<'a>, model: ModelIn<'a>) -> Members<'a> {
    let bytes = match body {
        Body::Whole(bytes) | Body::Beginning(bytes) => bytes,
        Body::TooLarge | Body::Unread => b"",
    };
    let keys = match model {
        ModelIn::Body(keys) => keys,
        ModelIn::Path(_) => &[],
    };
    let (first_key, deeper_keys) = keys.split_first().unwrap_or((&"model", &[]));
    let mut members = Members::default();
    if let Some([member, stream]) = Json::new(bytes).fields([first_key, "stream"]) {
        members.model = member.and_then(|member| follow(member, deeper_keys)).and_then(Json::as_str);
        members.streams = stream.and_then(Json::as_bool);
    } else if let Some(form) = Form::new(headers, bytes) {
        members.model = form.text(first_key).map(Cow::from);
        members.streams = form.text("stream").map(|text| text.eq_ignore_ascii_case("true"));
    }
    if let ModelIn::Path(name) = model {
        members.model = Some(percent_decode_str(name).decode_utf8_lossy());
    }
    members
}

pub(super) fn follow<'a>(object: Json<'a>, keys: &[&str]) -> Option<Json<'a>> {
    keys.iter().try_fold(object, |object, key| object.get(key))
}

/// Whether a second run of the call would do nothing but answer again.
pub fn is_repeatable(api: &Api, operation: &Operation, body: Body) -> bool {
    let Body::Whole(body) = body else { return false };
    !operation.starts_job && !(api.has_side_effects)(Json::new(body))
}

/// Tells apart the credentials that use a model. The hash's key is random, and never leaves the
/// process.
pub fn quota_key(head: &Parts, configured: &[(HeaderName, HeaderValue)], model: &str) -> u64 {
    static KEYED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let mut hasher = KEYED.build_hasher();
    for name in CREDENTIALS {
        let replaced = configured.iter().find(|(configured, _)| configured == name).map(|(_, value)| value);
        replaced.or_else(|| head.headers.get(name)).map(lasting_part).hash(&mut hasher);
    }
    head.uri.query().and_then(|query| query.split('&').find(|pair| pair.starts_with("key="))).hash(&mut hasher);
    model.hash(&mut hasher);
    hasher.finish()
}

/// A SigV4 signature differs on each call. The key's id comes before its first slash.
fn lasting_part(credential: &HeaderValue) -> &[u8] {
    match credential.as_bytes().strip_prefix(b"AWS4-") {
        Some(signed) => signed.split(|byte| *byte == b'/').next().unwrap_or(signed),
        None => credential.as_bytes(),
    }
}
