//! Bytes in; a call, a finding or an error reply out. Nothing here touches a socket or a circuit.

mod coding;
mod describe;
mod events;
mod fixed;
mod identity;
pub mod json;
pub mod llm;
pub mod mcp;
mod plain;
mod problem;
#[cfg(test)]
mod tests;

use std::time::Duration;

use compact_str::CompactString;
use smallvec::SmallVec;

pub use coding::Coding;
pub use describe::{Body, describe, worth_reading};
pub use events::{Event, Framing, Splitter};
pub use fixed::respond;
pub use identity::{cache_key, is_credential, key_covers_vary, says_no_store};
pub use plain::{json_response, refusal, retry_after};
pub use problem::{Problem, Trouble, circuit_header};

use crate::breaker::{Kind, Reason};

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
    pub answer: Answer,
    /// Whether running it twice can do no harm.
    pub read_only: bool,
    pub rpc: Option<mcp::Rpc>,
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
    /// The head, of a call too large to read that may be for any tool or model.
    Unread(Kind),
}

/// What became of a call, before any rule is applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Answered,
    Status {
        code: u16,
        retry_after: Option<Duration>,
    },
    RpcError(i32),
    ToolError,
    /// An error inside a 200, with the status that it stands for.
    StreamError(u16),
    Unreachable(Reason),
    Cut,
    Timeout,
    /// Nothing was learned about the upstream.
    Nothing,
}

/// What one event of a stream means.
#[derive(Clone, Debug, PartialEq)]
pub enum Signal {
    /// An event of the provider's that is not a token.
    Preamble,
    /// Data in a format that is not the provider's.
    Unknown,
    Token,
    /// The answer is whole, though more events may follow.
    Finished,
    End(Finding),
    Response(mcp::Id, Finding),
    Progress(mcp::Id),
    /// The server asks the user or the model, and waits.
    Question(mcp::Id),
    /// The server no longer waits for the answer to a question.
    Withdrawn(mcp::Id),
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
