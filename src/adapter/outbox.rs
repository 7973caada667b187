//! What the proxy itself has to tell the caller, until it is known how that can go out: as the whole
//! reply, as events of a stream, or beside the upstream's answers to the rest of a batch.

use bytes::Bytes;
use http::{HeaderValue, Method, Response, header};

use crate::policy::Allowance;
use crate::protocol::{Dialect, llm, mcp};

pub struct Outbox {
    dialect: Dialect,
    is_batch: bool,
    /// JSON-RPC messages, or for an LLM whole events.
    pub(super) messages: Vec<Bytes>,
    /// The reply to the first call that the proxy has ended.
    reply: Option<Box<Response<Bytes>>>,
}

impl Outbox {
    pub(super) fn new(dialect: Dialect, is_batch: bool) -> Self {
        Self { dialect, is_batch, messages: Vec::new(), reply: None }
    }

    pub(super) fn set_reply(&mut self, reply: Response<Bytes>) {
        self.reply.get_or_insert_with(|| Box::new(reply));
    }

    pub fn has_messages(&self) -> bool {
        !self.messages.is_empty()
    }

    /// What a stream can carry that says nothing.
    pub fn keep_alive(&self) -> Bytes {
        let comment = if let Dialect::Llm(api) = self.dialect { api.keep_alive } else { llm::COMMENT };
        Bytes::from_static(comment.as_bytes())
    }

    pub fn take_events(&mut self) -> Vec<Bytes> {
        let messages = std::mem::take(&mut self.messages);
        match self.dialect {
            Dialect::Llm(_) => messages,
            Dialect::Http | Dialect::Mcp => messages.iter().map(|message| mcp::as_event(message)).collect(),
        }
    }

    /// The messages as one JSON body, after those of the upstream's whole `answer`.
    pub fn take_joined(&mut self, answer: &[u8]) -> Bytes {
        let messages = std::mem::take(&mut self.messages);
        let parts = [answer].into_iter().chain(messages.iter().map(|message| &message[..]));
        Allowance::charge(mcp::join(parts, self.is_batch))
    }

    /// The beginning of a batch's answer that is too large to hold, with the messages as its first members.
    pub fn take_prepended(&mut self, beginning: Bytes) -> Bytes {
        let messages = std::mem::take(&mut self.messages);
        let Some(members) = beginning.trim_ascii_start().strip_prefix(b"[") else { return beginning };
        let own = mcp::join(messages.iter().map(|message| &message[..]), false);
        [b"[", &own[..], b",", members].concat().into()
    }

    /// The whole reply to a request with this method. `None` if its connection is to close with no reply.
    pub fn take_reply(&mut self, method: &Method) -> Option<Response<Bytes>> {
        let mut reply = *self.reply.take()?;
        if !self.has_messages() {
            return Some(reply);
        }
        let (media_type, body) = match *method {
            Method::GET => ("text/event-stream", self.take_events().concat().into()),
            _ => ("application/json", self.take_joined(b"")),
        };
        reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        *reply.body_mut() = body;
        Some(reply)
    }
}
