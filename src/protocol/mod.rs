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
mod tests;

use compact_str::CompactString;
use smallvec::SmallVec;

pub use clue::{Clue, Meaning};
pub use coding::Coding;
pub use describe::{Body, Buffering, buffering, describe};
pub use events::{Event, Framing, Splitter};
pub use finding::{Finding, Signal, StatusReport, blank_or_page};
pub use fixed::respond;
pub use identity::{cache_key, fingerprint, is_credential, key_covers_vary, says_no_store};
pub use plain::{json_response, refusal, retry_after};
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

impl Dialect {
    pub fn read_event(self, event: &Event, mut signal: impl FnMut(Signal)) {
        match self {
            Self::Http => {}
            Self::Mcp => mcp::read_messages(&event.data, signal),
            Self::Llm(api) => api.read(event).into_iter().for_each(&mut signal),
        }
    }
}
