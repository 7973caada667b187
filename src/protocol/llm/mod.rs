//! LLM APIs. A provider is one file that fills in an [`Api`], and one line in [`APIS`].

mod answer;
mod anthropic;
mod bedrock;
mod errors;
mod gemini;
mod ollama;
mod openai;
mod rename;
mod request;
mod vertex;

use bytes::Bytes;
use http::HeaderMap;
use serde_json::Value;

pub use answer::{read_beginning, read_body, read_piece, sniff_framing};
pub use errors::read_error;
pub use rename::{rename_in_body, rename_in_path};
pub use request::{CREDENTIALS, describe, is_repeatable, quota_key, recognise};

use super::clue::Vocabulary;
use super::json::Json;
use super::{Event, Finding, Framing, Problem, Signal};
use crate::config::Protocol;

/// In the order in which `auto` tries them: Ollama's `/api/embeddings` ends as OpenAI's path does.
static APIS: [&Api; 7] =
    [&ollama::API, &openai::API, &anthropic::API, &vertex::GOOGLE, &vertex::PARTNERS, &gemini::API, &bedrock::API];

pub struct Api {
    protocol: Protocol,
    /// Other APIs that the provider serves too.
    also_serves: &'static [Protocol],
    /// Every route that runs a model.
    operations: &'static [Operation],
    /// Reads a path that ends as one of the operations does. `None` if it is not this API's after all.
    read_path: fn(path: &str) -> Option<ModelIn<'_>>,
    /// `None` for an event that is not the provider's.
    read_event: fn(&Event) -> Option<Signal>,
    /// Looks for a failure in a whole JSON answer, besides an `error` member.
    read_answer: fn(&Operation, Json) -> Option<Finding>,
    errors: Vocabulary,
    /// Whether a request starts a job, writes to a stored conversation or lets the provider run tools.
    has_side_effects: fn(Json) -> bool,
    /// The proxy's own error, in the shape that the provider's SDK reads.
    pub(super) error_body: fn(&Problem) -> Value,
    pub(super) add_error_headers: fn(&Problem, &mut HeaderMap),
    /// The `event:` line that makes the provider's SDK raise an error.
    error_event: &'static str,
    /// Bytes that the provider's SDKs pass over in an event stream.
    pub keep_alive: &'static str,
    /// A whole reply with its media type, if the call is one that is answered with text.
    pub(super) say: fn(&Saying) -> Option<(&'static str, Bytes)>,
}

/// A route that runs a model.
#[derive(Debug)]
pub struct Operation {
    /// How the path ends.
    path: &'static str,
    output: Output,
    /// Unless the body says otherwise.
    streams: bool,
    needs: Needs,
    starts_job: bool,
}

/// What `auto` must see besides the path's ending, since other services have such paths too.
#[derive(Clone, Copy, Debug)]
enum Needs {
    Nothing,
    /// A model's name, or a provider's root such as `/v1` just before the ending.
    ModelOrRoot,
    Model,
    ModelAndRoot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Output {
    Json,
    /// JSON or text, which is empty for a silent recording.
    Text,
    /// Whatever the model makes.
    Any,
    /// Sound that plays as it arrives.
    Media,
}

/// Where a call names its model.
#[derive(Clone, Copy)]
enum ModelIn<'a> {
    Path(&'a str),
    /// In a member of a JSON body that these keys lead to, or in a form's field.
    Body(&'static [&'static str]),
}

pub const COMMENT: &str = ": keep-alive\n\n";

const MODEL: ModelIn = ModelIn::Body(&["model"]);

impl Operation {
    const fn new(path: &'static str) -> Self {
        Self { path, output: Output::Json, streams: false, needs: Needs::Nothing, starts_job: false }
    }

    const fn gives(self, output: Output) -> Self {
        Self { output, ..self }
    }

    const fn streams(self) -> Self {
        Self { streams: true, ..self }
    }

    const fn needs(self, needs: Needs) -> Self {
        Self { needs, ..self }
    }

    const fn starts_job(self) -> Self {
        Self { starts_job: true, ..self }
    }
}

/// Text that the proxy puts in a model's mouth.
pub struct Saying<'a> {
    pub text: &'a str,
    pub model: &'a str,
    pub path: &'a str,
    pub streams: bool,
}

fn json_reply(body: &Value) -> Option<(&'static str, Bytes)> {
    Some(("application/json", body.to_string().into()))
}

/// Names each event after its `type`, if it has one.
fn event_stream(events: impl IntoIterator<Item = Value>, last: &str) -> Option<(&'static str, Bytes)> {
    let event = |data: Value| {
        let name = data.get("type").and_then(|name| name.as_str()).map(|name| format!("event: {name}\n"));
        format!("{}data: {data}\n\n", name.unwrap_or_default())
    };
    let stream: String = events.into_iter().map(event).chain([last.to_owned()]).collect();
    Some(("text/event-stream", stream.into()))
}

pub fn api_of(protocol: Protocol) -> Option<&'static Api> {
    APIS.into_iter().find(|api| api.protocol == protocol)
}

impl Api {
    pub fn read(&self, event: &Event) -> Option<Signal> {
        match (self.read_event)(event) {
            None if !is_keep_alive(event) => Some(Signal::Unknown),
            signal => signal,
        }
    }

    /// The last event of a stream that the proxy ends.
    pub fn error_event(&self, problem: &Problem, framing: Framing) -> Bytes {
        match framing {
            Framing::Amazon => bedrock::exception(problem),
            _ => self.frame_error(&(self.error_body)(problem), framing),
        }
    }

    /// An upstream's error reply as an event, for a stream whose head has already gone out.
    pub fn error_as_event(&self, body: &[u8], framing: Framing) -> Option<Bytes> {
        let body: Value = serde_json::from_slice(body).ok()?;
        body.get("error").filter(|_| framing != Framing::Amazon)?;
        Some(self.frame_error(&body, framing))
    }

    fn frame_error(&self, body: &Value, framing: Framing) -> Bytes {
        match framing {
            Framing::Sse => format!("{}data: {body}\n\n", self.error_event).into(),
            _ => format!("{body}\n").into(),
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
