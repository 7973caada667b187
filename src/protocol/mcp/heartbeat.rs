//! Asks an MCP server whether it is alive, in whichever revision it speaks.
//!
//! It tries the newest first and remembers what worked. A session is kept between beats, since a
//! new one each time would pile up on the server.

use bytes::Bytes;
use http::{HeaderValue, Method, Response, header};
use serde_json::{Value, json};

use crate::http::{HeadersExt, RequestHeader};
use crate::protocol::{Finding, Framing, Signal, Splitter};

const STATELESS: &str = "2026-07-28";
const WITH_SESSIONS: &str = "2025-11-25";

/// The next request to send.
#[derive(Clone, Default)]
pub enum Heartbeat {
    #[default]
    Discover,
    Initialize,
    Initialized(Session),
    Ping(Session),
    /// The 2024 transport takes no POST at its URL, but opens a stream there.
    Listen,
}

#[derive(Clone)]
pub struct Session {
    id: Option<HeaderValue>,
    revision: String,
}

impl Heartbeat {
    pub fn request(&self) -> Option<(RequestHeader, Bytes)> {
        let client = json!({"name": "fuseline-health-check", "version": env!("CARGO_PKG_VERSION")});
        let call =
            |method, params| json!({"jsonrpc": "2.0", "id": fastrand::u32(..), "method": method, "params": params});
        let mut head =
            RequestHeader::build(if matches!(self, Self::Listen) { Method::GET } else { Method::POST }, b"/", None)
                .ok()?;
        head.insert_header(header::ACCEPT, "application/json, text/event-stream").ok()?;
        let body = match self {
            Self::Listen => return Some((head, Bytes::new())),
            Self::Discover => {
                head.insert_header("mcp-protocol-version", STATELESS).ok()?;
                head.insert_header("mcp-method", "server/discover").ok()?;
                let meta = json!({
                    "io.modelcontextprotocol/protocolVersion": STATELESS,
                    "io.modelcontextprotocol/clientInfo": client,
                    "io.modelcontextprotocol/clientCapabilities": {},
                });
                call("server/discover", json!({"_meta": meta}))
            }
            Self::Initialize => {
                call("initialize", json!({"protocolVersion": WITH_SESSIONS, "capabilities": {}, "clientInfo": client}))
            }
            Self::Initialized(_) => json!({"jsonrpc": "2.0", "method": "notifications/initialized"}),
            Self::Ping(_) => call("ping", json!({})),
        };
        if let Self::Initialized(session) | Self::Ping(session) = self {
            head.insert_header("mcp-protocol-version", &session.revision).ok()?;
            session.id.iter().try_for_each(|id| head.insert_header("mcp-session-id", id)).ok()?;
        }
        head.insert_header(header::CONTENT_TYPE, "application/json").ok()?;
        Some((head, body.to_string().into()))
    }

    /// Says of a growing event stream whether it holds what the request was for.
    pub fn is_enough(&self) -> impl FnMut(&[u8]) -> bool + use<> {
        let awaits_response = !matches!(self, Self::Listen | Self::Initialized(_));
        let (mut splitter, mut seen) = (Splitter::new(Framing::Sse), 0);
        move |stream| {
            splitter.push(Bytes::copy_from_slice(
                stream.get(std::mem::replace(&mut seen, stream.len())..).unwrap_or_default(),
            ));
            let mut events = std::iter::from_fn(|| splitter.next_event());
            !awaits_response || events.any(|event| super::answered_id(&Framing::Sse.parse(&event).data).is_some())
        }
    }

    /// Whether the server is healthy, or `None` if that takes another request.
    pub fn read(&mut self, response: &Response<Bytes>) -> Option<bool> {
        let (status, answer) = (response.status().as_u16(), answer(response));
        let answered = matches!(answer, Some((Finding::Answered, _)));
        let (next, healthy) = match (self.clone(), status) {
            // Without a credential, a refusal is all that can be learned.
            (same, 401 | 403 | 429) => (same, Some(true)),
            (Self::Discover, ..500) if answered => (Self::Discover, Some(true)),
            // An older server may answer a method that it does not know with 500 or 501.
            (Self::Discover, ..502) => (Self::Initialize, None),
            (Self::Discover, _) | (Self::Initialize, 500..) => (Self::Discover, Some(false)),
            (same, 500..) => (same, Some(false)),
            (Self::Initialize, _) if answered => {
                let revision = answer
                    .and_then(|(_, message)| Some(message.pointer("/result/protocolVersion")?.as_str()?.to_owned()));
                let id = response.headers().get("mcp-session-id").cloned();
                (Self::Initialized(Session { id, revision: revision.unwrap_or(WITH_SESSIONS.to_owned()) }), None)
            }
            (Self::Initialize, 400..) => (Self::Listen, None),
            (Self::Initialized(session), _) => (Self::Ping(session), Some(status < 300)),
            (Self::Ping(_), 400..) | (Self::Listen, 405) => (Self::Discover, None),
            (ping @ Self::Ping(_), _) => (ping, Some(answered)),
            (Self::Listen, 200) if Framing::of(response.headers().media_type()).is_some() => (Self::Listen, Some(true)),
            (Self::Initialize | Self::Listen, _) => (Self::Discover, Some(false)),
        };
        *self = next;
        healthy
    }
}

fn answer(response: &Response<Bytes>) -> Option<(Finding, Value)> {
    let read = |message: &[u8]| {
        let mut found = None;
        super::read_messages(message, |signal| {
            found = if let Signal::Response(_, finding) = signal { Some(finding) } else { found }
        });
        found.zip(serde_json::from_slice(message).ok())
    };
    let Some(framing) = Framing::of(response.headers().media_type()) else { return read(response.body()) };
    let mut splitter = Splitter::new(framing);
    splitter.push(response.body().clone());
    std::iter::from_fn(|| splitter.next_event()).find_map(|event| read(&framing.parse(&event).data))
}
