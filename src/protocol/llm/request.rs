//! Reads an inference call: its API, its model, and whether it may run twice.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;

use bytes::Bytes;
use compact_str::format_compact;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{APIS, Api, ModelIn, Operation, Output, api_of};
use crate::breaker::Kind;
use crate::config::Protocol;
use crate::protocol::json::Json;
use crate::protocol::multipart::Form;
use crate::protocol::{Answer, Body, Call, Description, Dialect, Subject};

/// The headers in which callers identify themselves.
pub const CREDENTIALS: [&str; 4] = ["authorization", "x-api-key", "api-key", "x-goog-api-key"];
/// Begins the name for a model that the server chooses. The route follows, since it chooses another for each.
const DEFAULT_MODEL: &str = "(default)";

/// What a path says about a call.
pub struct Recognised<'a> {
    api: &'static Api,
    operation: &'static Operation,
    model: ModelIn<'a>,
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
    let mut readings = candidates(path, protocol).map(|it| (read_members(&head.headers, body, it.model), it));
    let mut reading = readings.next()?;
    if let ((None, _), _) = reading {
        reading = readings.find(|((model, _), _)| model.is_some()).unwrap_or(reading);
    }
    let ((model, streams), Recognised { api, operation, .. }) = reading;
    let is_unread = !matches!(body, Body::Whole(_));
    // JSON that is too large to read is far more likely a prompt than a message to some other service.
    if model.is_none() && operation.is_common && protocol == Protocol::Auto && !matches!(body, Body::TooLarge) {
        return None;
    }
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

/// The model's name, and what the body says of streaming.
fn read_members<'a>(headers: &HeaderMap, body: Body<'a>, model: ModelIn<'a>) -> (Option<Cow<'a, str>>, Option<bool>) {
    let bytes = match body {
        Body::Whole(bytes) | Body::Beginning(bytes) => bytes,
        Body::TooLarge | Body::Unread => b"",
    };
    let keys = match model {
        ModelIn::Body(keys) => keys,
        ModelIn::Path(_) => &[],
    };
    let (first_key, deeper_keys) = keys.split_first().unwrap_or((&"model", &[]));
    let (in_body, streams) = if let Some([member, stream]) = Json::new(bytes).fields([first_key, "stream"]) {
        let member = member.and_then(|member| follow(member, deeper_keys));
        (member.and_then(Json::as_str), stream.and_then(Json::as_bool))
    } else if let Some(form) = Form::new(headers, bytes) {
        (form.text(first_key).map(Cow::from), form.text("stream").map(|text| text.eq_ignore_ascii_case("true")))
    } else {
        (None, None)
    };
    match model {
        ModelIn::Path(name) => (Some(percent_decode_str(name).decode_utf8_lossy()), streams),
        ModelIn::Body(_) => (in_body, streams),
    }
}

fn follow<'a>(object: Json<'a>, keys: &[&str]) -> Option<Json<'a>> {
    keys.iter().try_fold(object, |object, key| object.get(key))
}

/// Whether a second run of the call would do nothing but answer again.
pub fn is_repeatable(api: &Api, operation: &Operation, body: Body) -> bool {
    let Body::Whole(body) = body else { return false };
    !operation.starts_job && !(api.has_side_effects)(Json::new(body))
}

/// Changes only the model's name: in `target` if the path has it, and in the body that it gives.
/// With `keeps_path`, a name in the path is the target upstream's own and stays.
pub fn rename_model(target: &mut String, keeps_path: bool, head: &Parts, body: &[u8], model: &str) -> Option<Bytes> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'@');
    if model.starts_with(DEFAULT_MODEL) {
        return None;
    }
    let path = target.split('?').next().unwrap_or_default();
    let (keys, in_path) = match recognise(path, Protocol::Auto).map(|recognised| recognised.model) {
        Some(ModelIn::Path(old)) => (&["model"][..], Some((old.as_ptr().addr() - target.as_ptr().addr(), old.len()))),
        Some(ModelIn::Body(keys)) => (keys, None),
        None => (&["model"][..], None),
    };
    if let Some((start, length)) = in_path.filter(|_| !keeps_path) {
        target.replace_range(start..start + length, &utf8_percent_encode(model, ESCAPED).to_string());
    }
    let root = Json::new(body);
    let quoted = serde_json::Value::from(model).to_string();
    let (span, text) = match (Form::new(&head.headers, body), follow(root, keys)) {
        (Some(form), _) => form.setting("model", model)?,
        (None, Some(old)) if old.as_str().as_deref() == Some(model) => return None,
        (None, Some(old)) => (old.span_in(body), quoted),
        (None, None) if in_path.is_some() || !root.has_content() => return None,
        (None, None) => (root.span_in(body).start + 1..root.span_in(body).start + 1, format!(r#""model":{quoted},"#)),
    };
    Some([body.get(..span.start)?, text.as_bytes(), body.get(span.end..)?].concat().into())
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
