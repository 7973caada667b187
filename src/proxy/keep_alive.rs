//! Keeps a caller from giving up on an answer that the proxy is holding back.
//!
//! Slow servers send spaces or pings so that read timeouts do not fire. To pass those on, the head
//! must go out before it is known which try will answer. A later try continues in the same response.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::exchange::{Exchange, Stop};
use super::recover::Recovery;
use super::relay::decode;
use crate::breaker::Time;
use crate::http::{Download, HeadersExt, Held, Length};
use crate::policy::Allowance;
use crate::protocol::{Dialect, Finding, Framing, Problem, Splitter, Trouble, llm, mcp};

/// How long after the call began a held stream's head goes out.
pub const HEAD_AFTER: Duration = Duration::from_secs(15);
const COMMENT_EVERY: Duration = Duration::from_secs(5);

impl Exchange<'_> {
    /// Passes on spaces that come before a JSON answer.
    pub async fn pass_spaces(&mut self, download: &Download, spaces: Bytes) -> Result<(), Stop> {
        if !std::mem::replace(&mut self.sent_spaces, true) {
            self.start(download, Length::Unknown, &[])?;
        }
        if self.reply.held().is_none() {
            return self.write(spaces).await;
        }
        // A session's id is in the head, so a handshake's cannot go out before its answer.
        if !self.is_handshake() {
            self.reply.send_ahead(spaces).await.map_err(|_| Stop::CallerGone)?;
        }
        Ok(())
    }

    /// When a held stream next needs [`Self::keep_alive`].
    pub fn keep_alive_due(&self) -> Option<Time> {
        let (stake, held) = self.stake.as_ref().zip(self.reply.held())?;
        let media_type = match (self.reply.sent_ahead(), &held.head) {
            (Some(sent), _) => sent,
            (None, Some((head, _))) if head.status == StatusCode::OK && !stake.failed() => head.headers.media_type(),
            _ => return None,
        };
        // Only server-sent events have comments.
        if Framing::of(media_type) != Some(Framing::Sse) || self.is_handshake() {
            return None;
        }
        stake.keep_alive_due
    }

    pub async fn keep_alive(&mut self, now: Time) -> Result<(), Stop> {
        self.stake.iter_mut().for_each(|stake| stake.keep_alive_due = Some(now + COMMENT_EVERY));
        let comment = if let Dialect::Llm(api) = self.dialect { api.keep_alive } else { llm::COMMENT };
        self.reply.send_ahead(Bytes::from_static(comment.as_bytes())).await.map_err(|_| Stop::CallerGone)
    }

    fn is_handshake(&self) -> bool {
        self.calls.iter().any(|call| call.call.rpc.as_ref().is_some_and(|rpc| rpc.method == mcp::Method::Initialize))
    }
}

impl Recovery<'_, '_> {
    /// A whole reply, in a form that can follow the head that has gone out. `None` if there is none,
    /// and the response must be aborted: an LLM's error in a 200 would be taken for an answer.
    pub fn as_continuation(&self, held: &Held, media_type: &str) -> Option<Bytes> {
        let (head, _) = held.head.as_ref()?;
        let mut allowance = Allowance::new(&self.conversation.table.config.limits);
        let body =
            decode(&head.headers, held.pieces.concat().into(), |size| allowance.resize(size)).unwrap_or_default();
        let upstream = &self.circuit.upstream;
        let trouble = Trouble::UpstreamStatus(head.status.as_u16());
        let problem = Problem { trouble, upstream, circuit: &self.circuit.name, subject: self.call.subject.as_ref() };
        let sent_framing = Framing::of(media_type);
        let held_framing = Framing::of(head.headers.media_type());
        if let Some(rpc) = &self.call.rpc {
            let message = find_response(body, held_framing)
                .unwrap_or_else(|| mcp::error_message(rpc, &problem, self.home.mcp_replies()));
            return Some(if sent_framing.is_some() { mcp::as_event(&message) } else { message });
        }
        let Dialect::Llm(api) = self.dialect else { return None };
        let is_whole = head.status == StatusCode::OK && held.end.is_some();
        if is_whole && held_framing == sent_framing && api.read_body(self.call.operation?, &body) == Finding::Answered {
            return Some(body);
        }
        let framing = sent_framing?;
        Some(api.error_as_event(&body, framing).unwrap_or_else(|| api.error_event(&problem, framing)))
    }
}

/// The JSON-RPC response in a body, which may be a stream with other messages in it.
fn find_response(body: Bytes, framing: Option<Framing>) -> Option<Bytes> {
    let Some(framing) = framing else { return mcp::answered_id(&body).map(|_| body) };
    let mut splitter = Splitter::new(framing);
    splitter.push(body);
    while let Some(raw) = splitter.next_event() {
        let data = framing.parse(&raw).data;
        if mcp::answered_id(&data).is_some() {
            return Some(data.into_owned().into());
        }
    }
    None
}
