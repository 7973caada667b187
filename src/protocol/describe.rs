//! Decides what kind of call a request is.

use http::request::Parts;
use http::{Method, header};

use super::{Answer, Call, Description, Dialect, Subject, llm, mcp, multipart, side};
use crate::breaker::Kind;
use crate::config::{Protocol, Upstream};
use crate::http::{HeadersExt, Length};

/// What is known of a request's body.
#[derive(Clone, Copy)]
pub enum Body<'a> {
    /// With any `Content-Encoding` undone.
    Whole(&'a [u8]),
    /// JSON past the inspection limits.
    TooLarge,
    /// The first bytes of any other body that is not held whole.
    Beginning(&'a [u8]),
    Unread,
}

/// How much of a request's body is read before it is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Buffering {
    Nothing,
    /// All of it, unless it turns out not to be JSON.
    Json,
    Whole,
}

/// A body is read if it may name a tool or model. One of unknown length could be half of a dialogue
/// that waits for the answer, so it is held only if it says that it is JSON or an LLM's form.
pub fn buffering(head: &Parts, path: &str, length: Length, protocol: Protocol) -> Buffering {
    if head.method != Method::POST {
        return Buffering::Nothing;
    }
    let says_json = || head.headers.media_type().eq_ignore_ascii_case("application/json");
    let is_inference = || llm::recognise(path, protocol).is_some();
    let may_be_mcp = matches!(protocol, Protocol::Auto | Protocol::Mcp);
    if multipart::is_form(&head.headers) && is_inference() {
        Buffering::Whole
    } else if length == Length::Unknown && !says_json() {
        Buffering::Nothing
    } else if head.headers.contains_key(header::CONTENT_ENCODING) {
        if (may_be_mcp && says_json()) || is_inference() { Buffering::Whole } else { Buffering::Nothing }
    } else if may_be_mcp || is_inference() {
        Buffering::Json
    } else {
        Buffering::Nothing
    }
}

/// `path` is the one that the upstream will see. `has_subjects` says that it has been seen to serve
/// tools or models.
pub fn describe(head: &Parts, path: &str, body: Body, upstream: &Upstream, has_subjects: bool) -> Description {
    let protocol = upstream.protocol;
    let by_match = |path| upstream.tools.by_route(&head.method, path);
    let matched = upstream.url.rest(path).and_then(by_match).or_else(|| by_match(path));
    let understood = match protocol {
        _ if matched.is_some() => None,
        Protocol::Http => None,
        Protocol::Mcp => mcp::describe(head, body, true),
        Protocol::Auto => llm::describe(head, path, body, protocol).or_else(|| mcp::describe(head, body, false)),
        _ => llm::describe(head, path, body, protocol),
    };
    let mut description = understood.unwrap_or_else(|| {
        let subject = matched.map(|name| Subject { kind: Kind::Tool, name: name.into() });
        let unread = matches!(body, Body::TooLarge) && protocol == Protocol::Auto && subject.is_none();
        let answer = if unread { Answer::Unread(Kind::Tool) } else { Answer::Head };
        let dialect = llm::api_of(protocol).map_or(Dialect::Http, Dialect::Llm);
        let is_plain = protocol == Protocol::Http || (protocol == Protocol::Auto && !has_subjects);
        Description::one(dialect, Call { subject, is_plain, ..Call::new(head, answer) })
    });
    for call in &mut description.calls {
        if !call.is_plain && call.subject.is_none() && call.rpc.is_none() {
            call.route = Some(side::route_name(&head.method, upstream.url.rest(path).unwrap_or(path)));
        }
    }
    description
}

/// Whether the request asks for a stream on which an MCP server may speak.
pub fn may_listen(head: &Parts, dialect: Dialect, protocol: Protocol) -> bool {
    (matches!(dialect, Dialect::Mcp) || protocol == Protocol::Auto)
        && head.method == Method::GET
        && head.headers.lists(header::ACCEPT, "text/event-stream")
}
