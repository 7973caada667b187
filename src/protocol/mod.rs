//! Bytes in; a call, a finding or an error reply out. Nothing here touches a socket or a circuit.

mod clue;
mod coding;
mod describe;
mod events;
mod eventstream;
mod finding;
mod fixed;
mod identity;
pub mod json;
pub mod llm;
pub mod mcp;
mod multipart;
mod plain;
mod problem;
mod side;
pub mod signature;
mod splice;
#[cfg(test)]
pub mod tests;

use compact_str::CompactString;
use http::request::Parts;
use smallvec::{SmallVec, smallvec};

pub use clue::{Clue, Meaning};
pub use coding::{Coding, Decoder};
pub use describe::{Body, Buffering, buffering, describe, may_listen};
pub use events::{Event, Framing, Splitter};
pub use finding::{Finding, Signal, StatusReport, blank_or_page};
pub use fixed::respond;
pub use identity::{cache_key, fingerprint, is_credential, may_keep};
pub use plain::retry_after;
pub use problem::{Problem, Trouble, circuit_header};
pub use splice::Splice;

use crate::breaker::Kind;

/// What a request is.
#[derive(Clone)]
pub struct Description {
    pub dialect: Dialect,
    /// One, but for MCP: none in a notification, and several in a batch.
    pub calls: SmallVec<[Call; 1]>,
    pub envelope: mcp::Envelope,
}

/// The protocol in which the caller is answered.
#[derive(Clone, Copy)]
pub enum Dialect {
    Http,
    Mcp,
    Llm(&'static llm::Api),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub subject: Option<Subject>,
    /// The name of its circuit, if it is side traffic.
    pub route: Option<CompactString>,
    /// Whether it goes to an upstream that serves nothing but plain HTTP.
    pub is_plain: bool,
    pub answer: Answer,
    /// Whether running it twice can do no harm.
    pub read_only: bool,
    pub rpc: Option<mcp::Rpc>,
    /// Set if it runs a model.
    pub operation: Option<&'static llm::Operation>,
}

/// The tool or model that a call names.
#[derive(Clone, Debug, PartialEq)]
pub struct Subject {
    pub kind: Kind,
    pub name: CompactString,
}

/// What `timeouts.request` waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Head,
    Response,
    WholeBody,
    FirstToken,
    /// The head, of sound that is passed on as it comes.
    Media,
    /// The head, of a call too large to read that may be for any tool or model.
    Unread(Kind),
}

impl Call {
    fn new(head: &Parts, answer: Answer) -> Self {
        Self { answer, is_plain: false, ..Self::plain(head.method.is_safe()) }
    }

    /// A call of which nothing is known.
    pub fn plain(read_only: bool) -> Self {
        Self { subject: None, route: None, is_plain: true, answer: Answer::Head, read_only, rpc: None, operation: None }
    }

    /// The narrowest circuit, unless that is the upstream's own.
    pub fn circuit(&self) -> Option<(Kind, &str)> {
        match (&self.subject, &self.route) {
            (Some(subject), _) => Some((subject.kind, &subject.name)),
            (None, Some(route)) => Some((Kind::Route, route)),
            (None, None) => None,
        }
    }

    /// Whether its answer comes only when other work ends, however long that takes.
    pub fn waits_for_other_work(&self) -> bool {
        self.is_method(mcp::Method::TaskResult)
    }

    /// Whether the head of its answer starts a session.
    pub fn opens_session(&self) -> bool {
        self.is_method(mcp::Method::Initialize)
    }

    /// Whether its answer is a stream that stays open for as long as the caller listens.
    pub fn subscribes(&self) -> bool {
        self.is_method(mcp::Method::Listen)
    }

    fn is_method(&self, method: mcp::Method) -> bool {
        self.rpc.as_ref().is_some_and(|rpc| rpc.method == method)
    }

    /// Whether a second run is known to do nothing but answer again.
    pub fn is_repeatable(&self, dialect: Dialect, body: Body) -> bool {
        match (dialect, self.operation) {
            (Dialect::Llm(api), Some(operation)) => llm::is_repeatable(api, operation, body),
            _ => self.read_only,
        }
    }
}

impl Description {
    fn one(dialect: Dialect, call: Call) -> Self {
        Self { dialect, calls: smallvec![call], envelope: mcp::Envelope::default() }
    }
}
