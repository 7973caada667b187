//! Everything that an exchange does differently for one protocol than for another.
//!
//! The exchange moves bytes and keeps time. It shows the bytes to an [`Adapter`], which says what
//! they mean for the calls, and words the proxy's own errors as the caller expects them.

mod llm;
mod mcp;
mod outbox;
mod plain;

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Method, StatusCode};

pub use outbox::Outbox;

use crate::breaker::Time;
use crate::config::Protocol;
use crate::http::{Length, RequestHeader, ResponseHeader};
use crate::mcp_session::Sessions;
use crate::policy::{Calls, Pending};
use crate::protocol::{Coding, Description, Dialect, Finding, Framing, Problem, StatusReport};
use crate::routing::Route;
use crate::upstream::Endpoint;

/// The methods stand in the order of a call's life. What they do by default is right for plain HTTP.
pub trait Adapter: Send {
    /// Tells the request's session of it. Says whether it goes on with calls that hold their permits already.
    fn begin(&mut self, _calls: &mut Calls, _now: Time) -> bool {
        false
    }

    /// The calls have their permits. Gives another body if that must go without the calls that were refused.
    fn admitted(&mut self, _calls: &mut Calls, _body: Option<&Bytes>, _now: Time) -> Option<Bytes> {
        None
    }

    fn set_endpoint(&mut self, _endpoint: &Arc<Endpoint>) {}

    /// Applies what the session's other requests have said of these calls.
    fn catch_up(&mut self, _calls: &mut Calls) {}

    /// Ready when another request has added to the calls, or to the outbox.
    fn poll_mail(&mut self, _context: &mut Context, _calls: &mut Calls) -> Poll<()> {
        Poll::Pending
    }

    /// How the answer that has this head is to be relayed.
    fn plan(&mut self, _calls: &Calls, _head: &Head) -> Plan {
        Plan::Pass
    }

    /// For [`Plan::Sniff`]: how a stream that begins so is cut into events, if it is.
    fn sniff(&mut self, _beginning: &[u8]) -> Option<Framing> {
        None
    }

    /// Adds what an error's body says to its status.
    fn read_error(&mut self, status: StatusReport, _head: &ResponseHeader, _body: Bytes) -> StatusReport {
        status
    }

    fn read_whole(&mut self, _calls: &mut Calls, _status: StatusCode, _body: &[u8], _now: Time) {}

    /// For a body that is passed on as it comes. `None` is its end.
    fn read_piece(&mut self, _calls: &mut Calls, _piece: Option<&[u8]>, _now: Time) {}

    fn read_event(&mut self, _calls: &mut Calls, _framing: Framing, _raw: &[u8], _now: Time) -> Forward {
        Forward::AsItCame
    }

    /// For an event that was too large to hold, of which only the two ends were seen.
    fn read_large_event(&mut self, _calls: &mut Calls, _first: &[u8], _last: &[u8], _now: Time) {}

    /// The upstream's stream is over. `rest` is what followed its last event, or `None` if it broke.
    /// Gives what is to go out in its place.
    fn end_stream(&mut self, _calls: &mut Calls, _framing: Framing, rest: Option<Bytes>, _now: Time) -> Bytes {
        rest.unwrap_or_default()
    }

    /// The proxy ends a call in the upstream's place. What the caller is to be told goes in the outbox.
    fn fail(&mut self, calls: &Calls, call: &Pending, problem: &Problem, finding: Finding);

    fn outbox(&mut self) -> &mut Outbox;
}

/// What is known of an answer before its body.
pub struct Head<'a> {
    pub response: &'a ResponseHeader,
    pub length: Length,
    pub coding: &'a Coding,
    pub framing: Option<Framing>,
    /// It is an event stream that the caller opened only to listen.
    pub is_listening: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Plan {
    /// Each piece goes on as it comes.
    Pass,
    /// The same, for an answer that would have been read if it could be.
    PassUninspected,
    /// The answer is held until it is whole, so that a failure can still be told in its place.
    Whole,
    Events(Framing),
    /// A stream whose first bytes must say whether it has events.
    Sniff,
    /// An error whose body says whose fault it is. Its beginning is read before it is passed on.
    ReadError,
    /// An error that the caller must not see as it is.
    ReplaceError,
}

/// What becomes of one event.
#[derive(Debug, PartialEq)]
pub enum Forward {
    AsItCame,
    Replaced(Bytes),
    Dropped,
    /// The stream is in some other protocol, and the rest of it is to be passed on unread.
    StopReading,
}

pub fn for_request<'a>(
    sessions: &'a Sessions,
    route: &'a Route<'a>,
    request: &'a RequestHeader,
    description: &'a Description,
) -> Box<dyn Adapter + 'a> {
    // Nothing in a 2024 client's first request says that it is MCP's, so only the answer can.
    let may_be_mcp =
        route.alias.is_some() || (request.method == Method::GET && route.upstream.config.protocol == Protocol::Auto);
    match description.dialect {
        Dialect::Llm(api) => Box::new(llm::Llm::new(api, description)),
        Dialect::Http if !may_be_mcp => Box::new(plain::Plain::new()),
        Dialect::Http | Dialect::Mcp => Box::new(mcp::Mcp::new(sessions, route, request, description)),
    }
}

impl Head<'_> {
    fn has_no_answer(&self) -> bool {
        !self.response.status.is_success() || self.length == Length::Absent
    }
}
