//! Decides what kind of call a request is.

use http::request::Parts;
use http::{Method, header};
use smallvec::smallvec;

use super::{Answer, Call, Description, Dialect, Subject, llm, mcp};
use crate::breaker::Kind;
use crate::config::{Protocol, Upstream};
use crate::wire::{HeadersExt, Length};

/// What is known of a request's body.
#[derive(Clone, Copy)]
pub enum Body<'a> {
    Whole(&'a [u8]),
    /// JSON past the inspection limits.
    TooLarge,
    Unread,
}

/// Whether the body may name a tool or model. One of unknown length could be half of a dialogue
/// that waits for the answer, so it is held only if it says that it is JSON.
pub fn worth_reading(head: &Parts, path: &str, length: Length, protocol: Protocol) -> bool {
    let may_name = || matches!(protocol, Protocol::Auto | Protocol::Mcp) || llm::recognise(path, protocol).is_some();
    let ends = length != Length::Unknown || head.headers.media_type().eq_ignore_ascii_case("application/json");
    head.method == Method::POST && ends && !head.headers.contains_key(header::CONTENT_ENCODING) && may_name()
}

/// `path` is the one that the upstream will see.
pub fn describe(head: &Parts, path: &str, body: Body, upstream: &Upstream) -> Description {
    let protocol = upstream.protocol;
    let by_route = |path| upstream.tools.by_route(&head.method, path);
    let route = upstream.url.rest(path).and_then(by_route).or_else(|| by_route(path));
    let understood = match protocol {
        _ if route.is_some() => None,
        Protocol::Http => None,
        Protocol::Mcp => mcp::describe(head, body, true),
        Protocol::Auto => llm::describe(head, path, body, protocol).or_else(|| mcp::describe(head, body, false)),
        _ => llm::describe(head, path, body, protocol),
    };
    understood.unwrap_or_else(|| {
        let subject = route.map(|name| Subject { kind: Kind::Tool, name: name.into() });
        let unread = matches!(body, Body::TooLarge) && protocol == Protocol::Auto && subject.is_none();
        let answer = if unread { Answer::Unread(Kind::Tool) } else { Answer::Head };
        Description::one(llm::api_of(protocol).map_or(Dialect::Http, Dialect::Llm), head, subject, answer)
    })
}

impl Description {
    pub(super) fn one(dialect: Dialect, head: &Parts, subject: Option<Subject>, answer: Answer) -> Self {
        let call = Call { subject, answer, read_only: head.method.is_safe(), rpc: None };
        Self { dialect, calls: smallvec![call], envelope: mcp::Envelope::default() }
    }
}
